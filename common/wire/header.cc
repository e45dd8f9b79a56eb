#include "common/wire/header.h"

#include <absl/strings/str_join.h>

#include <algorithm>
#include <array>

#include "common/status.h"
#include "common/wire/options.h"
#include "common/wire/status.h"

namespace beacon {
namespace {

struct RoleInfo {
  v1::TensorRole role;
  const char* name;
  at::Tensor LayerJob::* field;
};

constexpr std::array<RoleInfo, 7> kRoles = {{
    {v1::TENSOR_ROLE_WEIGHT, "weight", &LayerJob::weight},
    {v1::TENSOR_ROLE_R, "r", &LayerJob::r},
    {v1::TENSOR_ROLE_L, "l", &LayerJob::l},
    {v1::TENSOR_ROLE_GRAM, "gram", &LayerJob::gram},
    {v1::TENSOR_ROLE_CROSS, "cross", &LayerJob::cross},
    {v1::TENSOR_ROLE_WEIGHTED_CROSS, "weighted_cross", &LayerJob::weighted_cross},
    {v1::TENSOR_ROLE_OUTPUT_NORMS, "output_norms", &LayerJob::output_norms},
}};

std::string ShapeText(const std::vector<int64_t>& shape) {
  return absl::StrCat("[", absl::StrJoin(shape, ", "), "]");
}

// Leaves `bytes` for later, when the shape is known to be harmless.
absl::StatusOr<TensorLayout> DecodeTensor(const v1::TensorSpec& spec) {
  const auto* const info = std::ranges::find(kRoles, spec.role(), &RoleInfo::role);
  if (info == kRoles.end()) return Invalid("unknown tensor role ", spec.role());
  const std::optional<c10::ScalarType> type = DecodeType(spec.type());
  if (!type) return Invalid(info->name, " must be float32, float16 or bfloat16");
  const int dimensions = info->role == v1::TENSOR_ROLE_OUTPUT_NORMS ? 1 : 2;
  if (spec.shape_size() != dimensions) {
    return Invalid(info->name, " has ", spec.shape_size(), " dimensions but must have ",
                   dimensions);
  }
  return TensorLayout{
      info->role, info->name, info->field, *type, {spec.shape().begin(), spec.shape().end()}, 0};
}

absl::Status CheckRoles(const JobLayout& job) {
  const auto has = [&](v1::TensorRole role) { return job.Find(role) != nullptr; };
  const bool r = has(v1::TENSOR_ROLE_R);
  const bool gram = has(v1::TENSOR_ROLE_GRAM);
  const bool cross = has(v1::TENSOR_ROLE_CROSS);
  const bool weighted_cross = has(v1::TENSOR_ROLE_WEIGHTED_CROSS);
  if (!has(v1::TENSOR_ROLE_WEIGHT)) return Invalid("the job has no weight");
  if (r && gram) return Invalid("the job has both r and gram; send one of them");
  if (cross && weighted_cross) {
    return Invalid("the job has both cross and weighted_cross; send one of them");
  }
  if (has(v1::TENSOR_ROLE_L) && !r) return Invalid("l needs r beside it");
  if ((cross || weighted_cross) && !gram) {
    return Invalid(cross ? "cross" : "weighted_cross", " needs gram beside it");
  }
  if (!r && !gram && job.options.method != Method::kRtn) {
    return Invalid("the method ", MethodName(job.options.method),
                   " needs calibration; send r or gram, or use rtn");
  }
  return absl::OkStatus();
}

std::vector<int64_t> ExpectedShape(const JobLayout& job, v1::TensorRole role) {
  switch (role) {
    case v1::TENSOR_ROLE_R:
    case v1::TENSOR_ROLE_L:
      return {std::clamp<int64_t>(job.Find(v1::TENSOR_ROLE_R)->shape[0], 1, job.inputs),
              job.inputs};
    case v1::TENSOR_ROLE_GRAM:
    case v1::TENSOR_ROLE_CROSS:
      return {job.inputs, job.inputs};
    case v1::TENSOR_ROLE_OUTPUT_NORMS:
      return {job.channels};
    default:
      return {job.channels, job.inputs};
  }
}

absl::Status MeasureTensors(JobLayout& job) {
  const std::vector<int64_t> weight = job.Find(v1::TENSOR_ROLE_WEIGHT)->shape;
  job.channels = weight[0];
  job.inputs = weight[1];
  if (job.channels < 1 || job.channels > kMaxChannels || job.inputs < 1 ||
      job.inputs > kMaxInputs) {
    return Invalid("weight has the shape ", ShapeText(weight), "; a job has 1 to ", kMaxChannels,
                   " channels and 1 to ", kMaxInputs, " inputs");
  }
  for (TensorLayout& tensor : job.tensors) {
    const std::vector<int64_t> expected = ExpectedShape(job, tensor.role);
    if (tensor.shape != expected) {
      return Invalid(tensor.name, " has the shape ", ShapeText(tensor.shape), " but a weight of ",
                     ShapeText(weight), " needs ", ShapeText(expected));
    }
    tensor.bytes = static_cast<int64_t>(c10::elementSize(tensor.type));
    for (const int64_t size : tensor.shape) tensor.bytes *= size;
  }
  return absl::OkStatus();
}

absl::StatusOr<std::vector<ChannelRange>> DecodeRanges(const v1::JobHeader& header,
                                                       int64_t channels) {
  std::vector<ChannelRange> ranges;
  for (const v1::ChannelRange& range : header.ranges()) {
    const int64_t least = ranges.empty() ? 0 : ranges.back().end;
    if (range.begin() < least || range.end() <= range.begin() || range.end() > channels) {
      return Invalid("the channel range [", range.begin(), ", ", range.end(),
                     ") is empty, out of order or beyond the weight's ", channels, " channels");
    }
    ranges.push_back({range.begin(), range.end()});
  }
  if (ranges.empty()) ranges.push_back({0, channels});
  return ranges;
}

}  // namespace

const TensorLayout* JobLayout::Find(v1::TensorRole role) const {
  const auto found = std::ranges::find(tensors, role, &TensorLayout::role);
  return found == tensors.end() ? nullptr : &*found;
}

int64_t JobLayout::UploadBytes() const {
  int64_t bytes = 0;
  for (const TensorLayout& tensor : tensors) bytes += tensor.bytes;
  return bytes;
}

v1::JobHeader EncodeHeader(const LayerJob& job) {
  v1::JobHeader header;
  header.set_name(Printable(job.name));
  *header.mutable_options() = EncodeOptions(job.options);
  for (const RoleInfo& info : kRoles) {
    const at::Tensor& tensor = job.*info.field;
    if (!tensor.defined()) continue;
    v1::TensorSpec& spec = *header.add_tensors();
    spec.set_role(info.role);
    spec.set_type(EncodeType(tensor.scalar_type()));
    for (const int64_t size : tensor.sizes()) spec.add_shape(size);
  }
  return header;
}

absl::StatusOr<JobLayout> DecodeHeader(const v1::JobHeader& header) {
  JobLayout job;
  job.name = Printable(header.name());
  ASSIGN_OR_RETURN(job.options, DecodeOptions(header.options()));
  for (const v1::TensorSpec& spec : header.tensors()) {
    ASSIGN_OR_RETURN(TensorLayout tensor, DecodeTensor(spec));
    if (job.Find(tensor.role) != nullptr) return Invalid(tensor.name, " is declared twice");
    job.tensors.push_back(std::move(tensor));
  }
  RETURN_IF_ERROR(CheckRoles(job));
  RETURN_IF_ERROR(MeasureTensors(job));
  RETURN_IF_ERROR(CheckOptions(job.options, job.inputs));
  ASSIGN_OR_RETURN(job.ranges, DecodeRanges(header, job.channels));
  return job;
}

}  // namespace beacon
