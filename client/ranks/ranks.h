#ifndef BEACON_CLIENT_RANKS_RANKS_H_
#define BEACON_CLIENT_RANKS_RANKS_H_

#include <ATen/core/Tensor.h>
#include <absl/status/statusor.h>

#include <cstdint>
#include <functional>
#include <memory>
#include <string>

#include "common/channels.h"

namespace beacon {

inline constexpr int kMaxRanks = 256;

// The processes that share one run's calibration. Rank 0 leads.
//
// Every rank must make the same calls in the same order, from one thread. A call throws once
// another rank is lost, with a message that says so.
class Ranks {
 public:
  struct Options {
    int rank = 0;
    int count = 1;
    // Where the leader listens. On 127.0.0.1, all ranks stay off the network; there the leader may
    // give the port 0, and is told the real one before it waits for the others.
    std::string host;
    int port = 0;
    std::function<absl::Status(int port)> on_listening;
  };
  // Returns once all have joined.
  static absl::StatusOr<std::shared_ptr<Ranks>> Join(const Options& options);

  Ranks(const Ranks&) = delete;
  Ranks& operator=(const Ranks&) = delete;
  virtual ~Ranks() = default;

  int rank() const { return rank_; }
  int count() const { return count_; }
  // The part of [0, total) that falls to a rank.
  ChannelRange ShareOf(int64_t total, int rank) const {
    return {total * rank / count_, total * (rank + 1) / count_};
  }

  // Both work in place on a contiguous tensor, on any device. All ranks get the same bytes.
  virtual void Sum(const at::Tensor& tensor) = 0;
  virtual void Broadcast(const at::Tensor& tensor, int from) = 0;
  // The leader's text. The others wait for as long as it takes to come.
  virtual std::string FromLeader(const std::string& text) = 0;
  // Returns once all ranks have called it.
  virtual void Wait() = 0;

 protected:
  explicit Ranks(const Options& options) : rank_(options.rank), count_(options.count) {}

 private:
  int rank_;
  int count_;
};

}  // namespace beacon

#endif  // BEACON_CLIENT_RANKS_RANKS_H_
