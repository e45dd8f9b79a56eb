#include "client/models/stacks.h"

#include <ATen/ops/empty.h>
#include <absl/strings/str_replace.h>

#include <memory>
#include <string>
#include <vector>

#include "common/status.h"

namespace beacon {
namespace {

using Stored = std::shared_ptr<const Checkpoint>;

std::string GateUpName(const Experts& experts, int64_t expert) {
  return absl::StrCat(experts.module, ".", expert, ".gate_up_proj.weight");
}

// In memory, and so in a stacked checkpoint, Mixtral has the other families' names.
std::string NameInMemory(const std::string& name) {
  return absl::StrReplaceAll(name, {{".block_sparse_moe.", ".mlp."}});
}

// A stack of the wrong length stays, and its experts are then reported as missing.
void Split(const Stored& stored, const std::string& stack, const std::vector<std::string>& names,
           const std::string& suffix, Checkpoint& checkpoint) {
  const auto found = stored->tensors().find(stack + suffix);
  if (found == stored->tensors().end()) return;
  const auto& [whole, info] = *found;
  if (info.shape.empty() || info.shape[0] != std::ssize(names)) return;
  for (int64_t e = 0; e < std::ssize(names); ++e) {
    checkpoint.Define(names[e] + suffix, info.dtype, {info.shape.begin() + 1, info.shape.end()},
                      [stored, whole, e]() -> absl::StatusOr<at::Tensor> {
                        ASSIGN_OR_RETURN(const at::Tensor one, stored->ReadRows(whole, e, 1));
                        return one.squeeze(0);
                      });
  }
  checkpoint.Hide(whole);
}

// `names` are the matrices of all experts in turn.
void Stack(const Stored& stored, const std::string& stack, int64_t experts,
           const std::vector<std::string>& names, Checkpoint& checkpoint) {
  if (!std::ranges::all_of(names, [&](const std::string& name) { return stored->Has(name); }))
    return;
  const TensorInfo& one = stored->tensors().at(names.front());
  const std::vector<int64_t> shape = {experts, std::ssize(names) / experts * one.shape[0],
                                      one.shape[1]};
  checkpoint.Define(stack, one.dtype, shape,
                    [stored, names, shape, type = one.dtype]() -> absl::StatusOr<at::Tensor> {
                      at::Tensor whole = at::empty(shape, type);
                      const at::Tensor parts = whole.view({std::ssize(names), -1, shape[2]});
                      for (int64_t i = 0; i < std::ssize(names); ++i) {
                        ASSIGN_OR_RETURN(const at::Tensor part, stored->Read(names[i]));
                        parts[i].copy_(part);
                      }
                      return whole;
                    });
  for (const std::string& name : names) checkpoint.Hide(name);
}

}  // namespace

void SplitStacks(const Decoder& decoder, Checkpoint& checkpoint) {
  const auto stored = std::make_shared<const Checkpoint>(checkpoint);
  for (const DecoderBlock& block : decoder.blocks) {
    if (!block.experts) continue;
    const Experts& experts = *block.experts;
    const std::string module = NameInMemory(experts.module);
    if (!stored->Has(module + ".gate_up_proj")) continue;
    std::vector<std::string> gate_ups(experts.count);
    std::vector<std::string> downs(experts.count);
    for (int64_t e = 0; e < experts.count; ++e) {
      gate_ups[e] = GateUpName(experts, e);
      downs[e] = experts.all[e].down.WeightName();
    }
    for (const char* suffix : {"", "_scale", "_scale_inv"}) {
      Split(stored, module + ".gate_up_proj", gate_ups, suffix, checkpoint);
      Split(stored, module + ".down_proj", downs, suffix, checkpoint);
    }
    const std::string router = experts.router.WeightName();
    if (const std::string other = NameInMemory(router); other != router && stored->Has(other)) {
      const TensorInfo& info = stored->tensors().at(other);
      checkpoint.Define(router, info.dtype, info.shape,
                        [stored, other] { return stored->Read(other); });
      checkpoint.Hide(other);
    }
  }
}

void SplitGateFromUp(const Decoder& decoder, Checkpoint& checkpoint) {
  const auto stored = std::make_shared<const Checkpoint>(checkpoint);
  for (const DecoderBlock& block : decoder.blocks) {
    for (int64_t e = 0; block.experts && e < block.experts->count; ++e) {
      const auto found = stored->tensors().find(GateUpName(*block.experts, e));
      if (found == stored->tensors().end()) continue;
      const auto& [both, info] = *found;
      if (info.shape.size() != 2 || info.shape[0] % 2 != 0) continue;
      const Mlp& expert = block.experts->all[e];
      const int64_t rows = info.shape[0] / 2;
      for (const int64_t half : {0, 1}) {
        checkpoint.Define(
            (half == 0 ? expert.gate : expert.up).WeightName(), info.dtype, {rows, info.shape[1]},
            [stored, both, half, rows] { return stored->ReadRows(both, half * rows, rows); });
      }
      checkpoint.Hide(both);
    }
  }
}

void StackExperts(const Model& model, Checkpoint& checkpoint) {
  if (!model.decoder || model.decoder->model_type != "gemma4_text") return;
  const auto stored = std::make_shared<const Checkpoint>(checkpoint);
  for (const DecoderBlock& block : model.decoder->blocks) {
    if (!block.experts) continue;
    std::vector<std::string> gate_ups;
    std::vector<std::string> downs;
    for (const Mlp& expert : block.experts->all) {
      gate_ups.insert(gate_ups.end(), {expert.gate.WeightName(), expert.up.WeightName()});
      downs.push_back(expert.down.WeightName());
    }
    const Experts& experts = *block.experts;
    Stack(stored, experts.module + ".gate_up_proj", experts.count, gate_ups, checkpoint);
    Stack(stored, experts.module + ".down_proj", experts.count, downs, checkpoint);
  }
}

}  // namespace beacon
