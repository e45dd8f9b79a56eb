#include "client/pipeline/device.h"

#include <ATen/CPUGeneratorImpl.h>
#include <ATen/DeviceAccelerator.h>
#include <ATen/TensorOperators.h>
#include <ATen/ops/arange.h>
#include <ATen/ops/randn.h>
#include <c10/core/GradMode.h>

#include <cmath>

#include "client/pipeline/gram.h"
#include "common/runtime.h"
#include "common/status.h"

namespace beacon {
namespace {

constexpr int64_t kHeadSize = 64;
constexpr int64_t kVocabulary = 512;
// The rest is for a block's weights, its sums, one batch's work, and an embedded server.
constexpr double kShareForActivations = 0.35;

absl::StatusOr<at::Tensor> GramOfSmallModel(c10::Device device, c10::ScalarType type) {
  const c10::NoGradGuard no_gradients;
  const Checkpoint checkpoint = RandomDecoder(4 * kHeadSize, 1, "a test model");
  ASSIGN_OR_RETURN(const Model model, DescribeModel(checkpoint));
  at::Tensor x = at::arange(2 * 75).view({2, -1}).to(device);
  for (const Block& block : model.blocks) {
    ASSIGN_OR_RETURN(const Weights weights, LoadBlock(checkpoint, block, {device, type}));
    x = RunBlock(block, weights, x);
  }
  GramSum gram;
  gram.Add(x.flatten(0, 1).to(at::kFloat));
  return gram.Take().cpu();
}

}  // namespace

Checkpoint RandomDecoder(int64_t width, int64_t blocks, const std::filesystem::path& folder) {
  const Json config = {{"model_type", "llama"},
                       {"vocab_size", kVocabulary},
                       {"hidden_size", width},
                       {"intermediate_size", 3 * width},
                       {"num_hidden_layers", blocks},
                       {"num_attention_heads", width / kHeadSize},
                       {"num_key_value_heads", width / kHeadSize / 4},
                       {"tie_word_embeddings", true}};
  Checkpoint checkpoint = Checkpoint::FromConfig(config, folder);
  const auto define = [&](const std::string& name, const std::vector<int64_t>& shape) {
    checkpoint.Define(name + ".weight", at::kBFloat16, shape,
                      [shape, seed = checkpoint.tensors().size()] {
                        const at::Tensor values =
                            at::randn(shape, at::detail::createCPUGenerator(seed), at::kFloat);
                        return (shape.size() == 1 ? values / 8 + 1 : values / std::sqrt(shape[1]))
                            .to(at::kBFloat16);
                      });
  };
  define("model.embed_tokens", {kVocabulary, width});
  define("model.norm", {width});
  const std::pair<const char*, std::vector<int64_t>> tensors[] = {
      {"input_layernorm", {width}},
      {"self_attn.q_proj", {width, width}},
      {"self_attn.k_proj", {width / 4, width}},
      {"self_attn.v_proj", {width / 4, width}},
      {"self_attn.o_proj", {width, width}},
      {"post_attention_layernorm", {width}},
      {"mlp.gate_proj", {3 * width, width}},
      {"mlp.up_proj", {3 * width, width}},
      {"mlp.down_proj", {width, 3 * width}}};
  for (int64_t block = 0; block < blocks; ++block) {
    for (const auto& [name, shape] : tensors)
      define(absl::StrCat("model.layers.", block, ".", name), shape);
  }
  return checkpoint;
}

absl::Status CheckClientDevice(c10::Device device, c10::ScalarType type) {
  return CatchExceptions([&]() -> absl::Status {
    ASSIGN_OR_RETURN(const at::Tensor wanted, GramOfSmallModel(c10::kCPU, at::kFloat));
    ASSIGN_OR_RETURN(const at::Tensor got, GramOfSmallModel(device, type));
    const double error = ((got - wanted).norm() / wanted.norm()).item<double>();
    if (error < (type == at::kFloat ? 1e-4 : 0.05)) return absl::OkStatus();
    return absl::InternalError(
        absl::StrFormat("it disagrees with the CPU by %.2g%% on a small model", 100 * error));
  });
}

absl::StatusOr<DeviceChoice> ChooseDevice(const std::string& name, int rank) {
  const auto devices = ParseDevices(name);
  if (!devices.ok()) return About("--device", devices.status());
  if (name != "auto" && devices->size() > 1) return Invalid("--device takes one device");
  const c10::Device device = (*devices)[rank % devices->size()];
  if (device.is_cpu()) {
    // NOT_FOUND means that the machine has no GPU at all.
    const absl::Status cuda = name == "auto" ? LoadCuda().status() : absl::OkStatus();
    return DeviceChoice{device, std::string(absl::IsNotFound(cuda) ? "" : cuda.message())};
  }
  absl::Status checked = About(device.str(), CheckClientDevice(device, at::kFloat));
  if (checked.ok()) return DeviceChoice{device};
  if (name != "auto") return checked;
  return DeviceChoice{c10::kCPU, std::string(checked.message())};
}

c10::ScalarType FastForwardType(const Plan& plan, c10::Device device) {
  const Linear& layer = plan.model.blocks.at(1).steps.front().layers.front();
  const c10::ScalarType own = plan.source.tensors().at(layer.WeightName()).dtype;
  const bool is_fast = !device.is_cpu() && own != at::kFloat && CheckClientDevice(device, own).ok();
  return is_fast ? own : at::kFloat;
}

int64_t DeviceBudget(const RunOptions& options) {
  if (options.device.is_cpu()) return 0;
  if (options.device_budget_bytes > 0) return options.device_budget_bytes;
  const size_t free_bytes = at::accelerator::getMemoryInfo(options.device.index()).first;
  return static_cast<int64_t>(kShareForActivations * free_bytes);
}

}  // namespace beacon
