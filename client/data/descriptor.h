#ifndef BEACON_CLIENT_DATA_DESCRIPTOR_H_
#define BEACON_CLIENT_DATA_DESCRIPTOR_H_

#include <unistd.h>

namespace beacon::data {

// Owns a file descriptor, or the negative value of a call that failed to open one.
class Descriptor {
 public:
  explicit Descriptor(int value) : value_(value) {}
  Descriptor(const Descriptor&) = delete;
  Descriptor& operator=(const Descriptor&) = delete;
  ~Descriptor() {
    if (value_ >= 0) close(value_);
  }

  int get() const { return value_; }

 private:
  int value_;
};

}  // namespace beacon::data

#endif  // BEACON_CLIENT_DATA_DESCRIPTOR_H_
