#ifndef BEACON_CLIENT_PIPELINE_EXPERTS_H_
#define BEACON_CLIENT_PIPELINE_EXPERTS_H_

#include <absl/status/status.h>

#include <cstdint>

#include "client/pipeline/calibration.h"

namespace beacon {

// The memory that one of a block's routed experts takes while it is being solved, and how many are
// at once. Their number changes no byte of the result.
int64_t BytesOfExpertInFlight(const Block& block);
int64_t ExpertsInFlight(const Block& block);

// Quantizes a block's routed experts, and takes the store from the end of the block's common steps
// to its output. `weights` are the block's others.
//
// Each expert is calibrated on the tokens that the quantized stream routes to it, weighted by their
// gates, and is corrected towards its float self on the same tokens of the float stream.
absl::Status QuantizeExperts(const Plan& plan, const Client& client, size_t block,
                             const Weights& weights, const Calibration::Options& options,
                             ActivationStore& store, BlockResult& result);

// Refuses experts of one block whose settings differ in a way that the format's runtimes do not
// take, and notes what only some of them do.
absl::Status CheckExpertSettings(Plan& plan);

}  // namespace beacon

#endif  // BEACON_CLIENT_PIPELINE_EXPERTS_H_
