#include <memory>
#include <optional>
#include <string>
#include <utility>

#include "client/checkpoint/adapter.h"
#include "client/checkpoint/checkpoint.h"
#include "client/checkpoint/fp8.h"
#include "client/checkpoint/hub.h"
#include "client/models/completion.h"
#include "client/models/families.h"
#include "client/models/model.h"
#include "client/models/stacks.h"
#include "common/status.h"

namespace beacon {
namespace {

void Rename(const std::shared_ptr<const Checkpoint>& stored, const std::string& from,
            const std::string& to, Checkpoint& checkpoint) {
  const TensorInfo& info = stored->tensors().at(from);
  checkpoint.Define(to, info.dtype, info.shape, [stored, from] { return stored->Read(from); });
  checkpoint.Hide(from);
}

// A model that was saved without its head's class has no "model." before its names.
void AddMissingPrefix(Checkpoint& checkpoint) {
  if (!checkpoint.Has("norm.weight") && !checkpoint.Has("language_model.norm.weight")) return;
  const auto stored = std::make_shared<const Checkpoint>(checkpoint);
  for (const auto& [name, info] : stored->tensors()) {
    if (!name.starts_with("lm_head.")) Rename(stored, name, "model." + name, checkpoint);
  }
  Json config = checkpoint.config();
  if (!Member(config, "architectures").is_array()) return;
  for (Json& entry : config["architectures"]) {
    const std::string name = entry.get<std::string>();
    if (name.ends_with("Model")) entry = name.substr(0, name.rfind("Model")) + "ForCausalLM";
  }
  checkpoint.set_config(std::move(config));
}

// Of a tied pair, either half may be the one that is stored.
void FindTiedEmbeddings(const Decoder& decoder, Checkpoint& checkpoint) {
  const std::string head = decoder.head.WeightName();
  const std::string embeddings = decoder.embedding.WeightName();
  if (!decoder.tied_head || checkpoint.Has(embeddings) || !checkpoint.Has(head)) return;
  Rename(std::make_shared<const Checkpoint>(checkpoint), head, embeddings, checkpoint);
}

absl::Status Adapt(Checkpoint& checkpoint) {
  ASSIGN_OR_RETURN(std::optional<Decoder> decoder, ReadLanguageModel(checkpoint.config()));
  if (decoder) {
    AddMissingPrefix(checkpoint);
    Complete(*decoder, checkpoint);
    SplitStacks(*decoder, checkpoint);
    RETURN_IF_ERROR(ExpandFp8(checkpoint));
    SplitGateFromUp(*decoder, checkpoint);
    FindTiedEmbeddings(*decoder, checkpoint);
  }
  return MergeAdapter(checkpoint);
}

}  // namespace

absl::StatusOr<Checkpoint> OpenModel(const std::filesystem::path& model) {
  RETURN_IF_ERROR(CheckNotOnlyAdapter(FindModelFolder(model)));
  ASSIGN_OR_RETURN(Checkpoint checkpoint, Checkpoint::Open(model));
  RETURN_IF_ERROR(About(model.string(), CatchExceptions([&] { return Adapt(checkpoint); })));
  return checkpoint;
}

}  // namespace beacon
