// An input describes a small job, and the damage done to its messages on the way. What arrives goes
// through the server's steps: decode the header, assemble the tensors, prepare and solve.

#include <ATen/core/Formatting.h>
#include <ATen/ops/empty.h>
#include <ATen/ops/isfinite.h>
#include <ATen/ops/mm.h>
#include <fuzzer/FuzzedDataProvider.h>
#include <google/protobuf/stubs/logging.h>

#include <cstdint>
#include <iostream>
#include <limits>
#include <string>
#include <utility>
#include <vector>

#include "common/status.h"
#include "common/wire/chunks.h"
#include "common/wire/header.h"
#include "server/solver/solver.h"
#include "tests/fuzz/require.h"

namespace beacon {
namespace {

// Stands in for the server's admission by memory.
constexpr int64_t kMaxUploadBytes = 1 << 16;

at::Tensor MakeTensor(FuzzedDataProvider& input, at::IntArrayRef shape) {
  constexpr float kLargest = std::numeric_limits<float>::max();
  const float scale =
      input.PickValueInArray({1.F, 1.F, 1.F, 1e-42F, 1e-20F, 1e15F, kLargest / 128});
  at::Tensor tensor = at::empty(shape, at::kFloat);
  for (int64_t i = 0; i < tensor.numel(); ++i) {
    tensor.data_ptr<float>()[i] = scale * input.ConsumeIntegral<int8_t>();
  }
  return tensor.to(input.PickValueInArray({at::kFloat, at::kFloat, at::kHalf, at::kBFloat16}));
}

std::vector<std::string> MakeStream(FuzzedDataProvider& input) {
  const auto channels = input.ConsumeIntegralInRange<int64_t>(1, 4);
  const auto inputs = input.ConsumeIntegralInRange<int64_t>(1, 6);
  const auto parts = input.ConsumeIntegral<uint8_t>();
  LayerJob job = {.name = "layer", .weight = MakeTensor(input, {channels, inputs})};
  if ((parts & 1) != 0) {
    job.r = MakeTensor(input, {input.ConsumeIntegralInRange<int64_t>(1, inputs), inputs});
    if ((parts & 2) != 0) job.l = MakeTensor(input, job.r.sizes());
  } else {
    const at::Tensor rows = MakeTensor(input, {inputs, inputs});
    job.gram = (parts & 4) != 0 ? rows : at::mm(rows.t().to(at::kFloat), rows.to(at::kFloat));
    if ((parts & 2) != 0) job.cross = MakeTensor(input, {inputs, inputs});
  }
  if ((parts & 8) != 0) job.weighted_cross = MakeTensor(input, {channels, inputs});
  if ((parts & 16) != 0) job.output_norms = MakeTensor(input, {channels}).abs();

  v1::QuantizeLayerRequest first;
  *first.mutable_header() = EncodeHeader(job);
  v1::SolverOptions& options = *first.mutable_header()->mutable_options();
  options.Clear();  // What stays unset takes the method's default.
  options.set_method(static_cast<v1::Method>(input.ConsumeIntegralInRange<int>(1, v1::Method_MAX)));
  options.set_levels(input.PickValueInArray({3, 4, 16, 256}));
  options.set_group_size(input.ConsumeIntegralInRange(0, 3));
  options.set_scale_type(
      static_cast<v1::DataType>(input.ConsumeIntegralInRange<int>(0, v1::DataType_MAX)));
  options.set_zero_point_in_range((parts & 32) != 0);
  options.set_compare_to_rtn((parts & 64) != 0);
  if ((parts & 128) != 0) options.set_damping(input.ConsumeProbability<double>());

  std::vector<std::string> stream = {first.SerializeAsString()};
  if (const auto layout = DecodeHeader(first.header()); layout.ok()) {
    SendChunks(*layout, job, [&](const v1::QuantizeLayerRequest& request) {
      stream.push_back(request.SerializeAsString());
      return true;
    });
  }
  return stream;
}

void Damage(FuzzedDataProvider& input, std::vector<std::string>& stream) {
  for (int left = input.ConsumeIntegralInRange(0, 4); left > 0; --left) {
    std::string& message = stream[input.ConsumeIntegralInRange<size_t>(0, stream.size() - 1)];
    if (input.ConsumeBool()) {
      stream.push_back(std::string(message));
    } else {
      const auto at = input.ConsumeIntegralInRange<size_t>(0, message.size());
      const auto removed = input.ConsumeIntegralInRange<size_t>(0, 4);
      message.replace(at, removed, input.ConsumeRandomLengthString(32));
    }
  }
}

// Writes the job to `story`, if there is one, before the solver can overwrite it.
absl::Status Serve(const std::vector<std::string>& stream, std::ostream* story) {
  v1::QuantizeLayerRequest request;
  if (!request.ParseFromString(stream.front())) return Invalid("not a message");
  ASSIGN_OR_RETURN(const JobLayout layout, DecodeHeader(request.header()));
  if (layout.UploadBytes() > kMaxUploadBytes) return Invalid("too large");
  JobAssembler assembler(layout);
  for (size_t i = 1; i < stream.size(); ++i) {
    if (request.ParseFromString(stream[i])) RETURN_IF_ERROR(assembler.Add(request.chunk()));
  }
  ASSIGN_OR_RETURN(LayerJob job, std::move(assembler).Finish());
  if (story != nullptr) {
    request.ParseFromString(stream.front());
    *story << request.header().options().ShortDebugString() << '\n';
    for (const TensorLayout& tensor : layout.tensors) {
      *story << tensor.name << ":\n" << job.*tensor.field << '\n';
    }
  }
  ASSIGN_OR_RETURN(const auto prepared, Prepare(std::move(job), {}));
  ASSIGN_OR_RETURN(const ChannelResults results, prepared->Solve(0, layout.channels, {}));
  const QuantizedWeight& weight = results.weight;
  if (weight.codes.max().item<int>() >= layout.options.levels) {
    return absl::InternalError("a code lies off the grid");
  }
  if (!at::isfinite(weight.scales).all().item<bool>() || weight.scales.min().item<float>() <= 0) {
    return absl::InternalError("a scale is not finite and positive");
  }
  if (results.errors.isnan().any().item<bool>()) return absl::InternalError("an error is NaN");
  return absl::OkStatus();
}

}  // namespace
}  // namespace beacon

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  const google::protobuf::LogSilencer silence;
  FuzzedDataProvider input(data, size);
  std::vector<std::string> stream = beacon::MakeStream(input);
  beacon::Damage(input, stream);
  if (absl::IsInternal(beacon::Serve(stream, nullptr))) {
    std::cerr << beacon::Serve(stream, &std::cerr) << '\n';
    beacon::Require(false, "a job is solved, or refused as the client's fault");
  }
  return 0;
}
