#ifndef BEACON_CLIENT_MODELS_DECODER_CONFIG_H_
#define BEACON_CLIENT_MODELS_DECODER_CONFIG_H_

#include <cstdint>
#include <functional>
#include <string>
#include <vector>

#include "client/models/config.h"
#include "client/models/decoder.h"

// The keys that several families share. Where a family's config class has other defaults than
// Llama's, it gives them with Config::WithDefaults.
namespace beacon {

inline constexpr int64_t kMaxHeadSize = 1 << 14;
inline constexpr int64_t kMaxExperts = 1 << 17;  // In all blocks together.

enum class Ropes {
  kWhole,    // One for all blocks, which turns the whole of each head.
  kPartial,  // The same, but it heeds partial_rotary_factor.
  kOwn,      // The family reads them itself.
};

// Llama's blocks, without biases.
Decoder ReadDecoder(const Config& config, Ropes ropes = Ropes::kWhole);

// The one rope of a family, from rope_scaling and rope_theta or from rope_parameters.
Rope ReadOnlyRope(const Config& config, int64_t head_size, int64_t max_tokens, Ropes ropes);
// One rope for the blocks with a window, and one for the others.
void ReadRopesByType(const Config& config, double window_theta, Decoder& decoder);

using BlockRule = std::function<bool(int64_t block)>;

// For each block, whether the config's list under `key` has `special` and not `usual` there, or
// without such a list, what `rule` says.
std::vector<bool> ReadBlockKinds(const Config& config, const std::string& key, const Json& usual,
                                 const Json& special, size_t blocks, const BlockRule& rule);
// Gives the config's sliding_window to the blocks that layer_types says, or else `slides` does.
void ReadWindows(const Config& config, const BlockRule& slides, Decoder& decoder);

// These change every block.
void SetBiases(Decoder& decoder, bool qkv, bool attention_output, bool mlp = false);
void AddQueryKeyNorms(Decoder& decoder);
void AddNormsAfterBranches(Decoder& decoder);

// The keys that give the experts' number, the number that a token takes, and their width.
struct ExpertKeys {
  const char* count = "num_experts";
  const char* active = "num_experts_per_tok";
  const char* width = "moe_intermediate_size";
};
Experts ReadExperts(const Config& config, const Decoder& decoder, const ExpertKeys& keys = {});

// An MLP like the block's own, of another width and under another name.
void MakeSharedExpert(const std::string& module, int64_t width, DecoderBlock& block);

}  // namespace beacon

#endif  // BEACON_CLIENT_MODELS_DECODER_CONFIG_H_
