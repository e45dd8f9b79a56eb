#ifndef BEACON_CLIENT_MODELS_FAMILIES_H_
#define BEACON_CLIENT_MODELS_FAMILIES_H_

#include "client/checkpoint/checkpoint.h"
#include "client/models/config.h"
#include "client/models/decoder.h"
#include "client/models/model.h"

// A family reads a config, and leaves what it refuses in the config's status. The tables are in
// families.cc.
namespace beacon {

using DecoderFamily = Decoder(const Config& config);

DecoderFamily ReadLlama, ReadGranite, ReadSmolLm3, ReadOlmo3, ReadPhi3;
DecoderFamily ReadMistral, ReadMinistral3, ReadMixtral;
DecoderFamily ReadQwen2, ReadQwen3, ReadQwen3Vl, ReadQwen3Moe;
DecoderFamily ReadQwen3Next, ReadQwen35, ReadQwen35Moe;
DecoderFamily ReadGemma2, ReadGemma3, ReadGemma4;
DecoderFamily ReadDeepSeekV3, ReadGlm4Moe, ReadGlm5;

// These look at the checkpoint only for the names of tensors.
Model DescribeTimmVit(const Config& config, const Checkpoint& checkpoint);
Model DescribeTransformersVit(const Config& config, const Checkpoint& checkpoint);

// The description of a language model before BuildDecoder, from its config alone. Nothing for a
// model of another kind.
absl::StatusOr<std::optional<Decoder>> ReadLanguageModel(const Json& config);

}  // namespace beacon

#endif  // BEACON_CLIENT_MODELS_FAMILIES_H_
