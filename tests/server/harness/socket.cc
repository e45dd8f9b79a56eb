#include "tests/server/harness/socket.h"

#include <arpa/inet.h>
#include <grpcpp/create_channel.h>
#include <sys/socket.h>
#include <unistd.h>

#include <algorithm>
#include <stdexcept>

#include "common/wire/transport.h"

namespace beacon::test {
namespace {

sockaddr_in Loopback(int port) {
  return {.sin_family = AF_INET, .sin_port = htons(port), .sin_addr = {htonl(INADDR_LOOPBACK)}};
}

}  // namespace

std::shared_ptr<grpc::Channel> PlainChannel(const std::string& address) {
  grpc::ChannelArguments arguments;
  arguments.SetInt(GRPC_ARG_ENABLE_HTTP_PROXY, 0);
  arguments.SetInt(GRPC_ARG_USE_LOCAL_SUBCHANNEL_POOL, 1);
  return grpc::CreateCustomChannel("ipv4:" + address, grpc::InsecureChannelCredentials(),
                                   arguments);
}

Socket Socket::Reserve() {
  Socket result(socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0));
  const int yes = 1;
  setsockopt(result.descriptor_, SOL_SOCKET, SO_REUSEADDR, &yes, sizeof(yes));
  const sockaddr_in any_port = Loopback(0);
  if (bind(result.descriptor_, reinterpret_cast<const sockaddr*>(&any_port), sizeof(any_port))) {
    throw std::runtime_error("no free port");
  }
  return result;
}

Socket Socket::ConnectTo(const std::string& address) {
  Socket result(socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0));
  const sockaddr_in peer = Loopback(ParseHostPort(address).value().port);
  if (connect(result.descriptor_, reinterpret_cast<const sockaddr*>(&peer), sizeof(peer))) {
    throw std::runtime_error("cannot connect to " + address);
  }
  return result;
}

Socket::~Socket() {
  if (descriptor_ >= 0) close(descriptor_);
}

std::string Socket::address() const {
  sockaddr_in bound{};
  socklen_t size = sizeof(bound);
  getsockname(descriptor_, reinterpret_cast<sockaddr*>(&bound), &size);
  return HostPort{"127.0.0.1", ntohs(bound.sin_port)}.ToString();
}

void Socket::Send(const std::string& bytes) const {
  send(descriptor_, bytes.data(), bytes.size(), MSG_NOSIGNAL);
}

std::string Socket::Receive() const {
  std::string bytes(1 << 16, '\0');
  bytes.resize(std::max<ssize_t>(0, recv(descriptor_, bytes.data(), bytes.size(), 0)));
  return bytes;
}

}  // namespace beacon::test
