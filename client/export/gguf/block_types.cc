#include "client/export/gguf/block_types.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/zeros.h>

#include <algorithm>
#include <array>
#include <cstring>

namespace beacon::gguf {

// Walks the fields of one block in file order, and either writes them or reads them. Each layout is
// therefore stated once.
class BlockCursor {
 public:
  // A block's numbers. Multiples are as stored: a signed one of six bits has 32 added.
  uint8_t* codes;
  uint8_t* scale_multiples;
  uint8_t* offset_multiples;
  c10::Half* scale;
  c10::Half* offset;
  uint8_t* bytes;
  bool writes;

  void Half(c10::Half* number) {
    std::memcpy(writes ? static_cast<void*>(bytes) : number,
                writes ? static_cast<void*>(number) : bytes, sizeof *number);
    bytes += sizeof *number;
  }

  // Bits [low, low + width) of `value` lie from bit `position` of the byte `index` further on.
  void Bits(uint8_t& value, int low, int width, int index, int position) const {
    const int mask = (1 << width) - 1;
    if (writes) {
      bytes[index] |= ((value >> low) & mask) << position;
    } else {
      value |= ((bytes[index] >> position) & mask) << low;
    }
  }

  // Those bits of `count` values. A run of `stride` values fills one position of `stride` bytes,
  // lowest position first; when all positions are full, the next bytes begin.
  void Runs(uint8_t* values, int count, int low, int width, int stride) {
    for (const uint8_t* end = values + count; values < end; bytes += stride) {
      for (int position = 0; position < 8; position += width) {
        for (int i = 0; i < stride; ++i) Bits(*values++, low, width, i, position);
      }
    }
  }
};

namespace {

void LayQ2K(BlockCursor& c) {
  for (int i = 0; i < 16; ++i, ++c.bytes) {
    c.Bits(c.scale_multiples[i], 0, 4, 0, 0);
    c.Bits(c.offset_multiples[i], 0, 4, 0, 4);
  }
  c.Runs(c.codes, 256, 0, 2, 32);
  c.Half(c.scale);
  c.Half(c.offset);
}

void LayQ3K(BlockCursor& c) {
  c.Runs(c.codes, 256, 2, 1, 32);
  c.Runs(c.codes, 256, 0, 2, 32);
  c.Runs(c.scale_multiples, 16, 0, 4, 8);
  c.Runs(c.scale_multiples, 16, 4, 2, 4);
  c.Half(c.scale);
}

// Eight 6-bit multiples of each kind in 12 bytes. The first four fill the low bits of bytes 0-3 and
// 4-7; the others have their low halves in bytes 8-11, and their top bits in the spare ones.
void LayScalesAndOffsets(BlockCursor& c) {
  c.Half(c.scale);
  c.Half(c.offset);
  for (const int kind : {0, 1}) {
    uint8_t* multiples = kind == 0 ? c.scale_multiples : c.offset_multiples;
    for (int i = 0; i < 4; ++i) {
      c.Bits(multiples[i], 0, 6, 4 * kind + i, 0);
      c.Bits(multiples[4 + i], 0, 4, 8 + i, 4 * kind);
      c.Bits(multiples[4 + i], 4, 2, 4 * kind + i, 6);
    }
  }
  c.bytes += 12;
}

void LayQ4K(BlockCursor& c) {
  LayScalesAndOffsets(c);
  c.Runs(c.codes, 256, 0, 4, 32);
}

void LayQ5K(BlockCursor& c) {
  LayScalesAndOffsets(c);
  c.Runs(c.codes, 256, 4, 1, 32);
  c.Runs(c.codes, 256, 0, 4, 32);
}

void LayQ6K(BlockCursor& c) {
  c.Runs(c.codes, 256, 0, 4, 64);
  c.Runs(c.codes, 256, 4, 2, 32);
  c.Runs(c.scale_multiples, 16, 0, 8, 1);
  c.Half(c.scale);
}

void LayIq4Xs(BlockCursor& c) {
  c.Half(c.scale);
  c.Runs(c.scale_multiples, 8, 4, 2, 1);
  c.Runs(c.scale_multiples, 8, 0, 4, 1);
  c.Runs(c.codes, 256, 0, 4, 16);
}

template <int kBits, bool kHasOffset>
void LayNibbles(BlockCursor& c) {
  c.Half(c.scale);
  if (kHasOffset) c.Half(c.offset);
  if (kBits == 5) c.Runs(c.codes, 32, 4, 1, 1);
  c.Runs(c.codes, 32, 0, 4, 16);
}

void LayQ80(BlockCursor& c) {
  c.Half(c.scale);
  c.Runs(c.codes, 32, 0, 8, 32);
}

void LayQ20(BlockCursor& c) {
  c.Half(c.scale);
  c.Runs(c.codes, 64, 0, 2, 1);
}

void LayTq20(BlockCursor& c) {
  c.Runs(c.codes, 256, 0, 2, 32);
  c.Half(c.scale);
}

constexpr BlockType kTypes[] = {
    {Grid::kTq20, 35, 37, 66, LayTq20},
    {Grid::kQ20, 42, 41, 18, LayQ20},
    {Grid::kQ2K, 10, 10, 84, LayQ2K},
    {Grid::kQ3K, 11, 11, 110, LayQ3K},
    {Grid::kIq4Xs, 23, 30, 136, LayIq4Xs},
    {Grid::kQ4K, 12, 14, 144, LayQ4K},
    {Grid::kIq4Nl, 20, 25, 18, LayNibbles<4, false>},
    {Grid::kQ40, 2, 2, 18, LayNibbles<4, false>},
    {Grid::kQ41, 3, 3, 20, LayNibbles<4, true>},
    {Grid::kQ5K, 13, 16, 176, LayQ5K},
    {Grid::kQ50, 6, 8, 22, LayNibbles<5, false>},
    {Grid::kQ51, 7, 9, 24, LayNibbles<5, true>},
    {Grid::kQ6K, 14, 18, 210, LayQ6K},
    {Grid::kQ80, 8, 7, 34, LayQ80},
};

// A weight's numbers as its blocks hold them, each tensor with a row for each channel.
struct Fields {
  at::Tensor codes;
  at::Tensor scale_multiples;
  at::Tensor offset_multiples;
  at::Tensor scales;
  at::Tensor offsets;
};

void Visit(const BlockType& type, const Fields& fields, const at::Tensor& bytes, bool writes) {
  const int64_t weights = type.weights();
  const int64_t groups = weights / TraitsOf(type.grid).group_size;
  const BlockCursor first{fields.codes.data_ptr<uint8_t>(),
                          fields.scale_multiples.data_ptr<uint8_t>(),
                          fields.offset_multiples.data_ptr<uint8_t>(),
                          fields.scales.data_ptr<c10::Half>(),
                          fields.offsets.data_ptr<c10::Half>(),
                          bytes.data_ptr<uint8_t>()};
  for (int64_t i = 0, blocks = fields.scales.numel(); i < blocks; ++i) {
    BlockCursor cursor{first.codes + i * weights,
                       first.scale_multiples + i * groups,
                       first.offset_multiples + i * groups,
                       first.scale + i,
                       first.offset + i,
                       first.bytes + i * type.bytes,
                       writes};
    type.layout(cursor);
  }
}

Fields ZeroFields(const BlockType& type, int64_t channels, int64_t inputs) {
  const auto zeros = [&](int64_t inputs_each, c10::ScalarType dtype) {
    return at::zeros({channels, inputs / inputs_each}, dtype);
  };
  const int64_t group = TraitsOf(type.grid).group_size;
  return {zeros(1, at::kByte), zeros(group, at::kByte), zeros(group, at::kByte),
          zeros(type.weights(), at::kHalf), zeros(type.weights(), at::kHalf)};
}

// Eight bits are stored in two's complement, and fewer with a bias.
int MultipleBias(const GridTraits& grid) { return grid.least_multiple == -32 ? 32 : 0; }
int CodeFlip(const GridTraits& grid) { return grid.levels == 256 ? 0x80 : 0; }

}  // namespace

std::span<const BlockType> AllTypes() { return kTypes; }

const BlockType* TypeById(uint32_t id) {
  const BlockType* found = std::ranges::find(kTypes, id, &BlockType::id);
  return found == std::end(kTypes) ? nullptr : found;
}

const BlockType& TypeOf(Grid grid) {
  const BlockType* found = std::ranges::find(kTypes, grid, &BlockType::grid);
  TORCH_CHECK(found != std::end(kTypes), "GGUF has no type for the grid ", TraitsOf(grid).name);
  return *found;
}

at::Tensor PackBlocks(const BlockType& type, const QuantizedWeight& weight) {
  TORCH_CHECK(weight.grid == type.grid, "the weight is not in the grid ", type.name());
  const GridTraits& grid = TraitsOf(type.grid);
  const int64_t channels = weight.codes.size(0);
  const Fields fields = ZeroFields(type, channels, weight.codes.size(1));
  fields.codes.copy_(weight.codes).bitwise_xor_(CodeFlip(grid));
  if (grid.block_size == 0) {
    fields.scales.copy_(weight.scales);
    if (grid.has_offsets) fields.offsets.copy_(weight.offsets);
  } else {
    const auto multiples = [&](const at::Tensor& of_groups, const at::Tensor& of_blocks) {
      const at::Tensor ratios =
          of_groups.unflatten(1, {of_blocks.size(1), -1}) / of_blocks.unsqueeze(2);
      return ratios.nan_to_num_(0).round_().add_(MultipleBias(grid)).flatten(1).to(at::kChar);
    };
    fields.scales.copy_(weight.block_scales);
    fields.scale_multiples.copy_(multiples(weight.scales, weight.block_scales));
    if (grid.has_offsets) {
      fields.offsets.copy_(-weight.block_offsets);
      fields.offset_multiples.copy_(multiples(weight.offsets, weight.block_offsets));
    }
  }
  at::Tensor bytes = at::zeros({channels, type.BytesOf(weight.codes.size(1))}, at::kByte);
  Visit(type, fields, bytes, /*writes=*/true);
  return bytes;
}

QuantizedWeight UnpackBlocks(const BlockType& type, const at::Tensor& bytes) {
  TORCH_CHECK(bytes.dim() == 2 && bytes.size(1) % type.bytes == 0, "not rows of ", type.name());
  const GridTraits& grid = TraitsOf(type.grid);
  const Fields fields =
      ZeroFields(type, bytes.size(0), bytes.size(1) / type.bytes * type.weights());
  Visit(type, fields, bytes.contiguous(), /*writes=*/false);
  QuantizedWeight weight{
      fields.codes.bitwise_xor_(CodeFlip(grid)), fields.scales.to(at::kFloat),
      fields.scale_multiples.new_full(fields.scale_multiples.sizes(), grid.zero_point, at::kInt),
      type.grid};
  if (grid.has_offsets) weight.offsets = fields.offsets.to(at::kFloat);
  if (grid.block_size == 0) return weight;
  const auto of_groups = [&](const at::Tensor& multiples, const at::Tensor& of_blocks) {
    return of_blocks.repeat_interleave(grid.block_size / grid.group_size, 1)
        .mul_(multiples.view(at::kChar) - MultipleBias(grid));
  };
  weight.block_scales = weight.scales;
  weight.scales = of_groups(fields.scale_multiples, weight.block_scales);
  if (grid.has_offsets) {
    weight.block_offsets = -weight.offsets;
    weight.offsets = of_groups(fields.offset_multiples, weight.block_offsets);
  }
  return weight;
}

at::Tensor ExpandBlocks(const BlockType& type, const at::Tensor& bytes) {
  return UnpackBlocks(type, bytes).Decode();
}

}  // namespace beacon::gguf
