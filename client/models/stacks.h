#ifndef BEACON_CLIENT_MODELS_STACKS_H_
#define BEACON_CLIENT_MODELS_STACKS_H_

#include <absl/status/status.h>

#include "client/checkpoint/checkpoint.h"
#include "client/models/decoder.h"

// transformers keeps a block's experts in two tensors, gate_up_proj [experts, 2 inner, width] with
// the gate first, and down_proj [experts, width, inner]. Some checkpoints store them so.
namespace beacon {

// The first half of taking them apart: one matrix for each expert, with its FP8 scales if any.
void SplitStacks(const Decoder& decoder, Checkpoint& checkpoint);
// The second, once the matrices are in float: the gate and the up layer each on their own.
void SplitGateFromUp(const Decoder& decoder, Checkpoint& checkpoint);

// Stacks float experts again where transformers loads them in no other form, as in Gemma 4.
void StackExperts(const Model& model, Checkpoint& checkpoint);

}  // namespace beacon

#endif  // BEACON_CLIENT_MODELS_STACKS_H_
