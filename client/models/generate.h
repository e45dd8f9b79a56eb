#ifndef BEACON_CLIENT_MODELS_GENERATE_H_
#define BEACON_CLIENT_MODELS_GENERATE_H_

#include <ATen/core/Tensor.h>

#include <cstdint>
#include <vector>

#include "client/models/model.h"

// Runs a language model's blocks a few tokens at a time, for a batch of sequences of one length.
namespace beacon {

struct StateOptions {
  int64_t batch = 1;
  // The tokens that each sequence may reach. A rope that depends on the length takes this one.
  int64_t capacity = 0;
  c10::ScalarType dtype = c10::kFloat;  // Of the weights and the activations.
  c10::Device device = c10::kCPU;
};

// What a block remembers of earlier tokens: keys and values, of which a sliding window keeps only
// its own, or a recurrent state and a convolution's last inputs. Its fields are the block's.
struct BlockState {
  int64_t tokens = 0;
  int64_t capacity = 0;
  std::vector<at::Tensor> tensors;
};

// For sequences of no tokens yet. All of the state's memory is allocated here.
BlockState NewState(const Block& block, const StateOptions& options);
// What NewState allocates; 0 for the embedding and the head.
int64_t StateBytes(const Block& block, const StateOptions& options);

// What RunBlock would give for the next tokens, `input`, if it were also given all earlier ones.
// Records no gradients, and throws past the state's capacity.
at::Tensor ContinueBlock(const Block& block, const Weights& weights, const at::Tensor& input,
                         BlockState& state);

}  // namespace beacon

#endif  // BEACON_CLIENT_MODELS_GENERATE_H_
