#ifndef BEACON_TESTS_SERVER_HARNESS_JOBS_H_
#define BEACON_TESTS_SERVER_HARNESS_JOBS_H_

#include <absl/status/statusor.h>
#include <gtest/gtest.h>

#include <cstdint>

#include "common/layer.h"

namespace beacon::test {

// Several tiles and a ragged last one, solved in milliseconds.
LayerJob SmallJob(uint64_t seed = 0);
// Sent and prepared at once, but seconds of solving: for whatever must happen in mid-job.
LayerJob LongJob();

// The solver's own answer, tile by tile, with no service in between.
ChannelResults SolveDirectly(LayerJob job);

testing::AssertionResult SameBytes(const ChannelResults& actual, const ChannelResults& expected);
testing::AssertionResult SameBytes(const absl::StatusOr<LayerResult>& actual,
                                   const ChannelResults& expected);

}  // namespace beacon::test

#endif  // BEACON_TESTS_SERVER_HARNESS_JOBS_H_
