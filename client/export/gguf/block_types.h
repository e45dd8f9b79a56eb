#ifndef BEACON_CLIENT_EXPORT_GGUF_BLOCK_TYPES_H_
#define BEACON_CLIENT_EXPORT_GGUF_BLOCK_TYPES_H_

#include <ATen/core/Tensor.h>

#include <cstdint>
#include <span>

#include "common/layer.h"

namespace beacon::gguf {

class BlockCursor;

// How llama.cpp lays out a grid's weights.
struct BlockType {
  Grid grid;
  uint32_t id;
  uint32_t file_type;  // For general.file_type, where most weights have this type.
  int64_t bytes;       // Of a block.
  void (*layout)(BlockCursor&);

  const char* name() const { return TraitsOf(grid).name; }
  int levels() const { return TraitsOf(grid).levels; }
  int64_t weights() const { return TraitsOf(grid).Span(); }
  int64_t BytesOf(int64_t count) const { return count / weights() * bytes; }
};

std::span<const BlockType> AllTypes();
// Null for a type that we neither write nor read.
const BlockType* TypeById(uint32_t id);
// The grid must be one of llama.cpp's.
const BlockType& TypeOf(Grid grid);

// uint8 [C, bytes of a row]. The weight is in the type's grid.
at::Tensor PackBlocks(const BlockType& type, const QuantizedWeight& weight);
// The reverse.
QuantizedWeight UnpackBlocks(const BlockType& type, const at::Tensor& bytes);
// float32 [C, N]
at::Tensor ExpandBlocks(const BlockType& type, const at::Tensor& bytes);

}  // namespace beacon::gguf

#endif  // BEACON_CLIENT_EXPORT_GGUF_BLOCK_TYPES_H_
