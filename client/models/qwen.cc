#include "client/models/decoder.h"
#include "client/models/families.h"

namespace beacon {
namespace {

Decoder ReadQwen(const Config& config, std::optional<int64_t> head_size) {
  Decoder decoder =
      ReadDecoder(config, {.max_tokens = 32768, .key_value_heads = 32, .head_size = head_size});
  if (config.Flag("use_sliding_window", false)) {
    const int64_t first = config.Integer("max_window_layers", 28, 0, kMaxSize);
    ReadWindows(config, [first](int64_t block) { return block >= first; }, decoder);
  }
  return decoder;
}

}  // namespace

Model DescribeQwen2(const Config& config, const Checkpoint& checkpoint) {
  Decoder decoder = ReadQwen(config, std::nullopt);
  decoder.qkv_bias = true;
  return BuildDecoder(decoder, checkpoint);
}

Model DescribeQwen3(const Config& config, const Checkpoint& checkpoint) {
  Decoder decoder = ReadQwen(config, 128);
  decoder.qkv_bias = decoder.attention_output_bias = config.Flag("attention_bias", false);
  decoder.query_key_norms = true;
  return BuildDecoder(decoder, checkpoint);
}

}  // namespace beacon
