#ifndef BEACON_CLIENT_EXPORT_GGUF_BLOCK_TYPES_H_
#define BEACON_CLIENT_EXPORT_GGUF_BLOCK_TYPES_H_

#include <ATen/core/Tensor.h>

#include <cstdint>

#include "common/layer.h"

namespace beacon::gguf {

// One of llama.cpp's block types, used so that it holds the solver's codes exactly: every block of
// a group repeats that group's scale, and the K types' inner scales are all 1.
struct BlockType {
  const char* name;
  uint32_t id;
  uint32_t file_type;  // For general.file_type, where most weights have this type.
  int64_t weights;     // In a block.
  int64_t bytes;
  int levels;
  // Whether a block stores its zero point. If not, that is levels / 2.
  bool has_zero_point;
  // `codes` has `weights` values below `levels`; `scale` is the bits of a float16.
  void (*pack)(const uint8_t* codes, uint16_t scale, uint8_t zero_point, uint8_t* block);

  int64_t BytesOf(int64_t count) const { return count / weights * bytes; }
  // Whether a grid of so many levels fits only with one of its two middle zero points.
  bool NeedsCentredGrid(int grid_levels) const { return !has_zero_point && grid_levels == levels; }
};

const BlockType& Q8Type();

// The smallest type for a grid of `levels` that `span` consecutive weights share; null if none.
const BlockType* SmallestType(int levels, int64_t span);

// uint8 [C, bytes a row]. Throws if a zero point does not fit the type.
at::Tensor PackBlocks(const BlockType& type, const QuantizedWeight& weight, int levels);

// A float matrix rounded to Q8_0, as the same bytes. For tensors that the solver does not see.
at::Tensor RoundToQ8(const at::Tensor& matrix);

}  // namespace beacon::gguf

#endif  // BEACON_CLIENT_EXPORT_GGUF_BLOCK_TYPES_H_
