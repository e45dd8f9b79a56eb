#ifndef BEACON_TESTS_SERVER_HARNESS_SOCKET_H_
#define BEACON_TESTS_SERVER_HARNESS_SOCKET_H_

#include <grpcpp/channel.h>

#include <memory>
#include <string>
#include <utility>

namespace beacon::test {

// A connection of its own to 127.0.0.1:PORT, whatever proxy the environment names.
std::shared_ptr<grpc::Channel> PlainChannel(const std::string& address);

// A blocking TCP socket on 127.0.0.1.
class Socket {
 public:
  // Holds a free port, and refuses connections until someone listens on it: a server may.
  static Socket Reserve();
  static Socket ConnectTo(const std::string& address);

  explicit Socket(int descriptor) : descriptor_(descriptor) {}
  Socket(Socket&& other) noexcept : descriptor_(std::exchange(other.descriptor_, -1)) {}
  ~Socket();

  int descriptor() const { return descriptor_; }
  std::string address() const;

  void Send(const std::string& bytes) const;
  // Empty once the peer has closed.
  std::string Receive() const;

 private:
  int descriptor_;
};

}  // namespace beacon::test

#endif  // BEACON_TESTS_SERVER_HARNESS_SOCKET_H_
