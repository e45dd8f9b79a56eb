#ifndef BEACON_CLIENT_MODELS_MIXER_H_
#define BEACON_CLIENT_MODELS_MIXER_H_

#include <cstdint>
#include <functional>
#include <memory>
#include <vector>

#include "client/models/decoder.h"
#include "client/models/generate.h"

// The parts of a decoder that look at earlier tokens.
namespace beacon {

struct StateTensor {
  std::vector<int64_t> shape;
  c10::ScalarType dtype;
};

struct Mixer {
  std::function<std::vector<StateTensor>(const StateOptions&)> state;
  // Step::finish, which with a state goes on from its tokens and updates its tensors.
  std::function<Activations(const Weights&, const at::Tensor& residual, const Outputs&,
                            BlockState*)>
      finish;
};

Step MixingStep(std::vector<Linear> layers, Mixer mixer);

// Each declares its part's tensors, and adds the steps that lead up to its output layer.
void AddAttention(const std::shared_ptr<const DecoderBlock>& parts, Block& block);
void AddLatentAttention(const std::shared_ptr<const DecoderBlock>& parts, Block& block);
void AddRecurrence(const std::shared_ptr<const DecoderBlock>& parts, Block& block);

Positions PositionsOf(const at::Tensor& x, const BlockState* state);

// A key-value cache, and Attend through it if there is one.
std::vector<StateTensor> CacheTensors(const StateOptions& options, int64_t heads, int64_t size,
                                      int64_t window);
at::Tensor AttendWithCache(const at::Tensor& queries, const at::Tensor& keys,
                           const at::Tensor& values, const AttentionOptions& options,
                           BlockState* state);

}  // namespace beacon

#endif  // BEACON_CLIENT_MODELS_MIXER_H_
