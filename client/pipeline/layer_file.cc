#include "client/pipeline/layer_file.h"

#include <ATen/TensorOperators.h>
#include <absl/strings/str_join.h>
#include <unistd.h>

#include <algorithm>
#include <cmath>
#include <map>
#include <string>

#include "client/checkpoint/json.h"
#include "client/checkpoint/safetensors.h"
#include "client/export/files.h"
#include "client/pipeline/gram.h"
#include "common/status.h"

namespace beacon {
namespace {

constexpr char kVersionKey[] = "beacon_format_version";
constexpr int64_t kRowsPerBatch = 4096;
// A Gram matrix of 16 GiB.
constexpr int64_t kMaxRawInputs = 65536;

absl::StatusOr<double> LargestMagnitude(const char* name, const at::Tensor& rows) {
  const double largest = std::max(rows.max().item<double>(), -rows.min().item<double>());
  if (!std::isfinite(largest)) return Invalid(name, " holds a NaN or an infinity");
  return largest;
}

absl::Status CheckInputs(const LayerJob& job, const at::Tensor& inputs, const at::Tensor& exact) {
  if (job.r.defined() || job.l.defined() || job.gram.defined() || job.cross.defined() ||
      job.weighted_cross.defined()) {
    return Invalid("calibration must be only one of r, gram and inputs");
  }
  if (job.weight.dim() != 2) return Invalid("weight must be a matrix [channels, inputs]");
  const int64_t n = job.weight.size(1);
  if (inputs.dim() != 2 || inputs.size(1) != n || inputs.numel() == 0) {
    return Invalid("inputs must be [rows, ", n, "] with at least one row, to match weight, not [",
                   absl::StrJoin(inputs.sizes(), ", "), "]");
  }
  if (n > kMaxRawInputs) return Invalid("a layer may have ", kMaxRawInputs, " inputs, not ", n);
  if (exact.defined() && exact.sizes() != inputs.sizes()) {
    return Invalid("float_inputs must have the shape of inputs");
  }
  return absl::OkStatus();
}

absl::Status AddInputs(const at::Tensor& inputs, const at::Tensor& exact, LayerJob& job) {
  RETURN_IF_ERROR(CheckInputs(job, inputs, exact));
  ASSIGN_OR_RETURN(const double largest, LargestMagnitude("inputs", inputs));
  if (exact.defined()) RETURN_IF_ERROR(LargestMagnitude("float_inputs", exact).status());
  // A power of two keeps the squares in range and changes no digit.
  const double scale = largest > 0 ? std::ldexp(1.0, -std::max(std::ilogb(largest), -126)) : 1;
  const auto batch = [&](const at::Tensor& rows, int64_t begin) {
    return rows.slice(0, begin, begin + kRowsPerBatch).to(at::kFloat) * scale;
  };
  GramSum gram;
  const bool finds_norms = exact.defined() && !job.output_norms.defined();
  const at::Tensor weight = finds_norms ? job.weight.to(at::kFloat) : at::Tensor();
  // In double, so that they stay in range whatever the weight's scale.
  at::Tensor squares = inputs.new_zeros({job.weight.size(0)}, at::kDouble);
  for (int64_t begin = 0; begin < inputs.size(0); begin += kRowsPerBatch) {
    const at::Tensor rows = batch(inputs, begin);
    gram.Add(rows);
    if (!exact.defined()) continue;
    if (begin == 0) job.cross = rows.new_zeros({rows.size(1), rows.size(1)});
    const at::Tensor exact_rows = batch(exact, begin);
    job.cross.addmm_(rows.t(), exact_rows);
    if (finds_norms) squares += exact_rows.mm(weight.t()).to(at::kDouble).square().sum(0);
  }
  job.gram = gram.Take();
  if (job.output_norms.defined()) job.output_norms = job.output_norms.to(at::kFloat) * scale;
  if (finds_norms) job.output_norms = squares.sqrt().to(at::kFloat);
  return absl::OkStatus();
}

absl::StatusOr<LayerJob> ReadJob(const SafetensorsFile& file) {
  if (const auto version = file.metadata().find(kVersionKey);
      version != file.metadata().end() && version->second != absl::StrCat(kLayerFileVersion)) {
    return Invalid("its format is not version ", kLayerFileVersion, "; use a later Beacon");
  }
  LayerJob job;
  at::Tensor inputs;
  at::Tensor float_inputs;
  const std::map<std::string, at::Tensor*> places = {{"weight", &job.weight},
                                                     {"r", &job.r},
                                                     {"l", &job.l},
                                                     {"gram", &job.gram},
                                                     {"cross", &job.cross},
                                                     {"weighted_cross", &job.weighted_cross},
                                                     {"inputs", &inputs},
                                                     {"float_inputs", &float_inputs},
                                                     {"output_norms", &job.output_norms}};
  for (const auto& [name, info] : file.tensors()) {
    if (!places.contains(name)) {
      return Invalid("unknown tensor ", Quote(name), "; a job holds weight, one of r (and l), ",
                     "gram (and cross) or inputs (and float_inputs), and perhaps output_norms");
    }
    if (!c10::isFloatingType(info.dtype) || c10::elementSize(info.dtype) < 2) {
      return Invalid(name, " must be float32, float16 or bfloat16, not ",
                     c10::toString(info.dtype));
    }
    ASSIGN_OR_RETURN(const at::Tensor tensor, file.Read(name));
    // NumPy's default type.
    *places.at(name) = info.dtype == at::kDouble ? tensor.to(at::kFloat) : tensor;
  }
  if (!job.weight.defined()) return Invalid("there is no tensor named weight");
  if (inputs.defined()) {
    RETURN_IF_ERROR(AddInputs(inputs, float_inputs, job));
  } else if (float_inputs.defined()) {
    return Invalid("float_inputs needs inputs beside it");
  }
  return job;
}

}  // namespace

absl::StatusOr<LayerJob> ReadJobFile(const std::filesystem::path& path) {
  ASSIGN_OR_RETURN(const SafetensorsFile file, SafetensorsFile::Open(path));
  absl::StatusOr<LayerJob> job = CatchExceptions([&] { return ReadJob(file); });
  if (!job.ok()) return About(path.string(), job.status());
  job->name = path.filename();
  return job;
}

absl::Status WriteResultFile(const std::filesystem::path& path, const SolverOptions& options,
                             const ChannelResults& results) {
  TensorMap tensors = {{"codes", results.weight.codes},
                       {"scales", results.weight.scales},
                       {"zero_points", results.weight.zero_points},
                       {"offsets", results.weight.offsets},
                       {"block_scales", results.weight.block_scales},
                       {"block_offsets", results.weight.block_offsets},
                       {"errors", results.errors},
                       {"rtn_errors", results.rtn_errors}};
  std::erase_if(tensors, [](const auto& entry) { return !entry.second.defined(); });
  Metadata metadata = {{"format", "pt"},
                       {kVersionKey, absl::StrCat(kLayerFileVersion)},
                       {"method", MethodName(options.method)},
                       {"levels", absl::StrCat(options.levels)}};
  if (options.grid != Grid::kUniform) {
    metadata[kVersionKey] = absl::StrCat(kGridResultVersion);
    metadata["grid"] = TraitsOf(options.grid).name;
  }
  const std::filesystem::path aside = absl::StrCat(path.string(), ".", getpid(), ".partial");
  RETURN_IF_ERROR(WriteSafetensors(aside, tensors, metadata));
  absl::Status status = Rename(aside, path);
  if (!status.ok()) unlink(aside.c_str());
  return status;
}

}  // namespace beacon
