#include "client/checkpoint/codes.h"

#include <ATen/ops/full.h>
#include <ATen/ops/tensor.h>

#include <memory>
#include <vector>

#include "client/checkpoint/packing.h"
#include "common/status.h"

namespace beacon {
namespace {

constexpr char kGridSuffix[] = ".weight_grid";
constexpr char kCodesSuffix[] = ".weight_codes";
constexpr char kZerosSuffix[] = ".weight_zeros";
constexpr char kMultiples[] = "_multiples";

// The scales, or the offsets.
struct Numbers {
  const char* suffix;
  at::Tensor QuantizedWeight::* of_groups;
  at::Tensor QuantizedWeight::* of_blocks;
};
constexpr Numbers kScales = {kScaleSuffix, &QuantizedWeight::scales,
                             &QuantizedWeight::block_scales};
constexpr Numbers kOffsets = {kOffsetSuffix, &QuantizedWeight::offsets,
                              &QuantizedWeight::block_offsets};

std::vector<Numbers> NumbersOf(const GridTraits& grid) {
  return grid.has_offsets ? std::vector{kScales, kOffsets} : std::vector{kScales};
}

at::Tensor ForEachGroup(const GridTraits& grid, const at::Tensor& of_blocks) {
  return of_blocks.repeat_interleave(grid.block_size / grid.group_size, 1);
}

}  // namespace

absl::StatusOr<TensorMap> EncodeCodes(const std::string& module, const QuantizedWeight& weight,
                                      const SolverOptions& options) {
  const GridTraits& grid = TraitsOf(weight.grid);
  const int bits = StoredBits(options.levels);
  if (!FitsBits(weight.codes, bits) || !FitsBits(weight.zero_points, bits)) {
    return Invalid(module, ": a code or zero point does not fit ", bits,
                   " bits; solve with zero_point_in_range");
  }
  const std::vector<int64_t> header = {static_cast<int64_t>(weight.grid), options.levels,
                                       weight.codes.size(1)};
  TensorMap tensors = {{module + kGridSuffix, at::tensor(at::IntArrayRef(header))},
                       {module + kCodesSuffix, PackRows(weight.codes, bits)}};
  if (weight.grid == Grid::kUniform) {
    tensors[module + kZerosSuffix] = weight.zero_points.to(at::kByte);
  }
  for (const auto& [suffix, of_groups, of_blocks] : NumbersOf(grid)) {
    const bool is_coded = grid.block_size > 0;
    tensors[module + suffix] = (weight.*(is_coded ? of_blocks : of_groups)).to(options.scale_type);
    if (!is_coded) continue;
    tensors[module + suffix + kMultiples] =
        (weight.*of_groups).div(ForEachGroup(grid, weight.*of_blocks)).round_().to(at::kChar);
  }
  return tensors;
}

bool HasCodes(const Checkpoint& checkpoint, const std::string& module) {
  return checkpoint.Has(module + kCodesSuffix) || checkpoint.IsPacked(module);
}

absl::StatusOr<QuantizedWeight> ReadCodes(const Checkpoint& checkpoint, const std::string& module,
                                          const TensorMap& replacements) {
  const auto read = [&](const std::string& suffix) -> absl::StatusOr<at::Tensor> {
    const auto found = replacements.find(module + suffix);
    return found != replacements.end() ? found->second : checkpoint.Read(module + suffix);
  };
  if (checkpoint.IsPacked(module)) {
    ASSIGN_OR_RETURN(QuantizedWeight weight, checkpoint.ReadPacked(module));
    ASSIGN_OR_RETURN(const at::Tensor scales, read(kScaleSuffix));
    weight.scales = scales.to(at::kFloat);
    return weight;
  }
  ASSIGN_OR_RETURN(const at::Tensor header, read(kGridSuffix));
  ASSIGN_OR_RETURN(const at::Tensor words, read(kCodesSuffix));
  const auto field = [&](int i) { return header[i].item<int64_t>(); };
  if (header.numel() != 3 || field(0) < 0 || field(0) >= std::ssize(AllGrids()) || field(1) < 3 ||
      field(1) > 256 || words.dim() != 2 ||
      words.size(1) != PackedWords(field(2), StoredBits(field(1)))) {
    return absl::DataLossError(module + ": its saved codes are damaged; pass --restart");
  }
  const GridTraits& grid = AllGrids()[field(0)];
  QuantizedWeight weight{.codes = UnpackRows(words, field(2), StoredBits(field(1))),
                         .grid = grid.grid};
  for (const auto& [suffix, of_groups, of_blocks] : NumbersOf(grid)) {
    ASSIGN_OR_RETURN(const at::Tensor stored, read(suffix));
    weight.*of_groups = stored.to(at::kFloat);
    if (grid.block_size == 0) continue;
    ASSIGN_OR_RETURN(const at::Tensor multiples, read(std::string(suffix) + kMultiples));
    weight.*of_blocks = weight.*of_groups;
    weight.*of_groups = ForEachGroup(grid, weight.*of_blocks).mul_(multiples);
  }
  weight.zero_points = at::full(weight.scales.sizes(), grid.zero_point, at::kInt);
  if (grid.grid == Grid::kUniform) {
    ASSIGN_OR_RETURN(const at::Tensor zeros, read(kZerosSuffix));
    weight.zero_points.copy_(zeros);
  }
  return weight;
}

absl::StatusOr<int> ReadLevels(const Checkpoint& checkpoint, const std::string& module) {
  if (!checkpoint.Has(module + kGridSuffix)) return 0;
  ASSIGN_OR_RETURN(const at::Tensor header, checkpoint.Read(module + kGridSuffix));
  return header[1].item<int>();
}

TensorMap::value_type EncodeOtherCodes(const std::string& module, const at::Tensor& codes,
                                       int levels) {
  return {module + kCodesSuffix, PackRows(codes, StoredBits(levels))};
}

Checkpoint ExpandCodes(const Checkpoint& quantized, const Checkpoint& source) {
  const auto shared = std::make_shared<const Checkpoint>(quantized);
  Checkpoint view = quantized;
  Json config = quantized.config();
  config.erase("quantization_config");
  view.set_config(std::move(config));
  for (const auto& [name, info] : quantized.tensors()) {
    const size_t dot = name.rfind(".weight_");
    const std::string module = name.substr(0, dot);
    if (dot == std::string::npos || !HasCodes(quantized, module)) continue;
    view.Hide(name);
    if (!name.ends_with(kScaleSuffix)) continue;
    // Only a tied head has no weight of its own in the source.
    const auto stored = source.tensors().find(module + ".weight");
    const std::vector<int64_t> shape = stored != source.tensors().end()
                                           ? stored->second.shape
                                           : ReadCodes(quantized, module)->codes.sizes().vec();
    view.Define(module + ".weight", at::kFloat, shape, [=]() -> absl::StatusOr<at::Tensor> {
      ASSIGN_OR_RETURN(const QuantizedWeight weight, ReadCodes(*shared, module));
      return weight.Decode().view(shape);
    });
  }
  return view;
}

}  // namespace beacon
