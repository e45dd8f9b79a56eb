#include "client/export/gguf/block_types.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/empty.h>

#include <algorithm>
#include <array>
#include <cstring>

namespace beacon::gguf {
namespace {

// Each Put function writes one field of a block, and moves `out` past it.

void PutHalf(uint16_t value, uint8_t*& out) {
  std::memcpy(out, &value, sizeof value);
  out += sizeof value;
}

void PutRepeated(uint8_t value, int count, uint8_t*& out) { out = std::fill_n(out, count, value); }

// Bits [low, low + width) of `count` codes. A run of `stride` codes fills one position of `stride`
// bytes, lowest position first; when all positions are full, the next bytes begin.
void PutBits(const uint8_t* codes, int count, int low, int width, int stride, uint8_t*& out) {
  for (const uint8_t* end = codes + count; codes < end; out += stride) {
    std::fill_n(out, stride, 0);
    for (int position = 0; position < 8; position += width) {
      for (int i = 0; i < stride; ++i)
        out[i] |= ((*codes++ >> low) & ((1 << width) - 1)) << position;
    }
  }
}

// d, dmin, then eight 6-bit scales and as many minima: the first four of each in the low bits of
// bytes 0-3 and 4-7, the others' low halves in bytes 8-11, and their top bits in the spare ones.
void PutScalesAndMinima(uint16_t scale, uint8_t zero_point, uint8_t*& out) {
  PutHalf(scale, out);
  PutHalf(scale, out);
  PutRepeated(1, 4, out);
  PutRepeated(zero_point | (zero_point >> 4 << 6), 4, out);
  PutRepeated(1 | (zero_point << 4), 4, out);
}

void PackQ2K(const uint8_t* codes, uint16_t scale, uint8_t zero_point, uint8_t* out) {
  PutRepeated(1 | (zero_point << 4), 16, out);
  PutBits(codes, 256, 0, 2, 32, out);
  PutHalf(scale, out);
  PutHalf(scale, out);
}

void PackQ3K(const uint8_t* codes, uint16_t scale, uint8_t /*zero_point*/, uint8_t* out) {
  PutBits(codes, 256, 2, 1, 32, out);
  PutBits(codes, 256, 0, 2, 32, out);
  // Sixteen 6-bit scales of 33, which means 1: their low four bits, then their top two.
  PutRepeated(0x11, 8, out);
  PutRepeated(0xAA, 4, out);
  PutHalf(scale, out);
}

void PackQ4K(const uint8_t* codes, uint16_t scale, uint8_t zero_point, uint8_t* out) {
  PutScalesAndMinima(scale, zero_point, out);
  PutBits(codes, 256, 0, 4, 32, out);
}

void PackQ5K(const uint8_t* codes, uint16_t scale, uint8_t zero_point, uint8_t* out) {
  PutScalesAndMinima(scale, zero_point, out);
  PutBits(codes, 256, 4, 1, 32, out);
  PutBits(codes, 256, 0, 4, 32, out);
}

void PackQ6K(const uint8_t* codes, uint16_t scale, uint8_t /*zero_point*/, uint8_t* out) {
  PutBits(codes, 256, 0, 4, 64, out);
  PutBits(codes, 256, 4, 2, 32, out);
  PutRepeated(1, 16, out);
  PutHalf(scale, out);
}

void PackQ4(const uint8_t* codes, uint16_t scale, uint8_t /*zero_point*/, uint8_t* out) {
  PutHalf(scale, out);
  PutBits(codes, 32, 0, 4, 16, out);
}

void PackQ5(const uint8_t* codes, uint16_t scale, uint8_t /*zero_point*/, uint8_t* out) {
  PutHalf(scale, out);
  PutBits(codes, 32, 4, 1, 1, out);
  PutBits(codes, 32, 0, 4, 16, out);
}

void PackQ8(const uint8_t* codes, uint16_t scale, uint8_t /*zero_point*/, uint8_t* out) {
  PutHalf(scale, out);
  std::transform(codes, codes + 32, out, [](uint8_t code) { return code ^ 0x80; });
}

// By size; of two equal ones, first the one that leaves the zero point free.
constexpr std::array<BlockType, 8> kTypes = {{
    {"Q2_K", 10, 10, 256, 84, 4, true, PackQ2K},
    {"Q3_K", 11, 11, 256, 110, 8, false, PackQ3K},
    {"Q4_K", 12, 14, 256, 144, 16, true, PackQ4K},
    {"Q4_0", 2, 2, 32, 18, 16, false, PackQ4},
    {"Q5_K", 13, 16, 256, 176, 32, true, PackQ5K},
    {"Q5_0", 6, 8, 32, 22, 32, false, PackQ5},
    {"Q6_K", 14, 18, 256, 210, 64, false, PackQ6K},
    {"Q8_0", 8, 7, 32, 34, 256, false, PackQ8},
}};

}  // namespace

const BlockType& Q8Type() { return kTypes.back(); }

const BlockType* SmallestType(int levels, int64_t span) {
  const auto found = std::ranges::find_if(kTypes, [&](const BlockType& type) {
    return type.levels >= levels && span % type.weights == 0;
  });
  return found == kTypes.end() ? nullptr : &*found;
}

at::Tensor PackBlocks(const BlockType& type, const QuantizedWeight& weight, int levels) {
  const at::Tensor codes = weight.codes.contiguous();
  const at::Tensor scales = weight.scales.to(at::kHalf).contiguous();
  const at::Tensor zero_points = weight.zero_points.contiguous();
  const auto* code = codes.const_data_ptr<uint8_t>();
  const auto* scale = scales.const_data_ptr<c10::Half>();
  const auto* zero_point = zero_points.const_data_ptr<int32_t>();
  at::Tensor packed = at::empty({codes.size(0), type.BytesOf(codes.size(1))}, at::kByte);
  auto* block = packed.data_ptr<uint8_t>();

  constexpr uint16_t kSignBit = 0x8000;
  const int64_t blocks_per_group = codes.numel() / scales.numel() / type.weights;
  std::array<uint8_t, 256> moved{};
  for (int64_t group = 0; group < scales.numel(); ++group) {
    // Codes move to the type's zero point. If the top one would not fit, the grid is mirrored about
    // it, and the scale negated.
    const int from = zero_point[group];
    const int to = type.has_zero_point ? from : type.levels / 2;
    const int sign = to + (levels - 1 - from) < type.levels ? 1 : -1;
    for (const int end : {to - sign * from, to + sign * (levels - 1 - from)}) {
      TORCH_CHECK(end >= 0 && end < type.levels, "the zero point ", from, " does not fit ",
                  type.name);
    }
    for (int64_t i = 0; i < blocks_per_group; ++i, code += type.weights, block += type.bytes) {
      for (int64_t j = 0; j < type.weights; ++j) moved[j] = to + sign * (code[j] - from);
      type.pack(moved.data(), scale[group].x | (sign < 0 ? kSignBit : 0), to, block);
    }
  }
  return packed;
}

at::Tensor RoundToQ8(const at::Tensor& matrix) {
  const BlockType& type = Q8Type();
  const at::Tensor blocks = matrix.to(at::kFloat).reshape({matrix.size(0), -1, type.weights});
  constexpr double kLeastHalf = 0x1p-24;
  const at::Tensor scales =
      (blocks.abs().amax(2) / 127).clamp_min_(kLeastHalf).to(at::kHalf).to(at::kFloat);
  TORCH_CHECK(scales.isfinite().all().item<bool>(), "a weight is too large for Q8_0, or a NaN");
  const at::Tensor codes = (blocks / scales.unsqueeze(2)).round_().clamp_(-127, 127).add_(128);
  return PackBlocks(type,
                    {codes.to(at::kByte).view(matrix.sizes()), scales,
                     scales.new_full(scales.sizes(), 128, at::kInt)},
                    type.levels);
}

}  // namespace beacon::gguf
