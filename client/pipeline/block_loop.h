#ifndef BEACON_CLIENT_PIPELINE_BLOCK_LOOP_H_
#define BEACON_CLIENT_PIPELINE_BLOCK_LOOP_H_

#include <absl/status/status.h>

#include <filesystem>
#include <functional>

#include "client/pipeline/journal.h"
#include "client/pipeline/quantize_model.h"

namespace beacon {

// Calibrates and solves the blocks that the journal lacks, and records each in it. `seconds` tells
// how long the run has taken. With ranks, this is the leader's part.
absl::Status QuantizeBlocks(const Plan& plan, const Samples& samples, const Client& client,
                            const RunOptions& options, Journal& journal,
                            const std::function<double()>& seconds);

// Refuses a model whose calibration ranks cannot share.
absl::Status CheckSharable(const Plan& plan);

// The part of each other rank, whose plan is of the same model and recipe. The leader gives it its
// samples. Of `options`, it takes those on devices, memory, ranks and stopping.
absl::Status FollowLeader(const Plan& plan, const Client& client, const RunOptions& options);

}  // namespace beacon

#endif  // BEACON_CLIENT_PIPELINE_BLOCK_LOOP_H_
