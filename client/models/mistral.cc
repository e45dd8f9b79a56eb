#include "client/models/decoder.h"
#include "client/models/families.h"

namespace beacon {

Model DescribeMistral(const Config& config, const Checkpoint& checkpoint) {
  Decoder decoder = ReadDecoder(config, {.max_tokens = 131072, .key_value_heads = 8});
  ReadWindows(config, [](int64_t /*block*/) { return true; }, decoder);
  return BuildDecoder(decoder, checkpoint);
}

}  // namespace beacon
