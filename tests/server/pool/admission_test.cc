#include "server/pool/admission.h"

#include <atomic>
#include <future>
#include <random>
#include <thread>
#include <vector>

#include "tests/support/status.h"

namespace beacon::test {
namespace {

using Code = absl::StatusCode;
using Reserved = absl::StatusOr<Admission::Reservation>;

absl::Status Patient() { return absl::OkStatus(); }
absl::Status Impatient() { return absl::CancelledError("would have to wait"); }

// Returns once the request is in the queue, which its first tick shows.
std::future<Reserved> Enqueue(Admission& admission, int64_t bytes) {
  const auto waiting = std::make_shared<std::atomic<bool>>(false);
  auto result = std::async(std::launch::async, [&admission, bytes, waiting] {
    return admission.Reserve(bytes, [&] {
      *waiting = true;
      waiting->notify_one();
      return absl::OkStatus();
    });
  });
  waiting->wait(false);
  return result;
}

TEST(AdmissionTest, TellsNeverFromBusyFromClosed) {
  Admission admission(100, 1);
  EXPECT_THAT(admission.Reserve(101, Patient), FailsWith(Code::kFailedPrecondition, "101 B"));
  const Reserved all = admission.Reserve(100, Patient);
  std::future<Reserved> queued = Enqueue(admission, 1);
  EXPECT_THAT(admission.Reserve(1, Patient), FailsWith(Code::kResourceExhausted, "busy"));
  admission.Close();
  EXPECT_THAT(queued.get(), FailsWith(Code::kUnavailable, "draining"));
  EXPECT_EQ(admission.reserved_bytes(), 100);
}

TEST(AdmissionTest, SmallJobsPassALargeOneButCannotStarveIt) {
  Admission admission(100, 8);
  Reserved running = admission.Reserve(50, Patient);
  std::future<Reserved> large = Enqueue(admission, 60);
  for (int i = 0; i < 3; ++i) EXPECT_OK(admission.Reserve(20, Impatient).status());
  EXPECT_THAT(admission.Reserve(20, Impatient), FailsWith(Code::kCancelled, "wait"));
  running->reset();
  EXPECT_OK(large.get().status());
  EXPECT_EQ(admission.reserved_bytes(), 0);
}

TEST(AdmissionTest, NeverExceedsItsBudgetAndGetsEverythingBack) {
  Admission admission(100, 8);
  std::atomic<int64_t> held = 0;
  std::vector<std::jthread> threads(8);
  for (size_t seed = 0; seed < threads.size(); ++seed) {
    threads[seed] = std::jthread([&, seed] {
      std::mt19937 random(seed);
      for (int i = 0; i < 200; ++i) {
        const int64_t bytes = std::uniform_int_distribution(1, 100)(random);
        const Reserved reserved = admission.Reserve(bytes, Patient);
        ASSERT_OK(reserved.status());
        EXPECT_LE(held += bytes, 100);
        std::this_thread::yield();
        held -= bytes;
      }
    });
  }
  threads.clear();
  EXPECT_EQ(admission.reserved_bytes(), 0);
}

}  // namespace
}  // namespace beacon::test
