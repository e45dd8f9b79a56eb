#include "client/pipeline/journal.h"

#include <absl/strings/str_join.h>
#include <xxhash.h>

#include <string>
#include <utility>

#include "client/export/files.h"
#include "client/pipeline/recipe.h"
#include "common/status.h"

namespace beacon {
namespace {

namespace fs = std::filesystem;

constexpr char kJournalFile[] = "journal.json";
constexpr char kWayOut[] = "pass --restart to discard it";

std::string Hex(uint64_t hash) { return absl::StrCat(absl::Hex(hash, absl::kZeroPad16)); }

// With the options that later releases added, as that run had them.
Json FingerprintIn(const Json& journal) {
  Json fingerprint = RecipeKeysOfRevision1();
  fingerprint.update(journal.at("fingerprint"));
  return fingerprint;
}

std::vector<std::string> Differences(const Json& before, const Json& now) {
  std::vector<std::string> found;
  for (const auto& [key, value] : before.items()) {
    const Json& current = Member(now, key);
    // The forward passes' type goes with the device, which may change.
    if (current == value || key == "forward_type") continue;
    found.push_back(key == "model" || key == "data"
                        ? "another " + key + (key == "data" ? " set" : "")
                        : absl::StrCat(key, " ", Quote(value), ", not ", Quote(current)));
  }
  return found;
}

}  // namespace

absl::StatusOr<Json> Fingerprint(const Plan& plan, const std::vector<const Samples*>& data,
                                 const std::stop_token& stop) {
  const std::string config = plan.original->config().dump();
  uint64_t model = XXH3_64bits(config.data(), config.size());
  for (const auto& [name, info] : plan.original->tensors()) {
    if (stop.stop_requested()) return absl::CancelledError("stopped");
    ASSIGN_OR_RETURN(const at::Tensor tensor, plan.original->Read(name));
    model = XXH3_64bits_withSeed(name.data(), name.size(), model);
    model = XXH3_64bits_withSeed(tensor.const_data_ptr(), tensor.nbytes(), model);
  }
  std::string samples;
  for (const Samples* set : data) samples += set != nullptr ? Hex(set->fingerprint()) : "";
  Json fingerprint = {{"model", Hex(model)}, {"data", samples}};
  fingerprint.update(ToJson(plan.recipe));
  return fingerprint;
}

std::string Digest(const Json& fingerprint) {
  // Release 0.1's reports hold the hash of its own keys, which end before this one.
  Json hashed = fingerprint;
  if (Member(hashed, "revision") == 1) hashed.erase(hashed.find("type"), hashed.end());
  const std::string text = hashed.dump(-1, ' ', false, Json::error_handler_t::replace);
  return Hex(XXH3_64bits(text.data(), text.size()));
}

absl::StatusOr<Journal> Journal::Open(const fs::path& folder, const Json& fingerprint,
                                      bool restart) {
  Journal journal;
  journal.folder_ = folder;
  journal.fingerprint_ = fingerprint;
  if (!restart && fs::exists(folder / kJournalFile)) {
    const absl::Status loaded = CatchExceptions([&] { return journal.Load(); });
    if (loaded.ok()) return journal;
    return absl::FailedPreconditionError(absl::StrCat("cannot go on with the unfinished run in ",
                                                      folder.parent_path().string(), ": ",
                                                      loaded.message(), "; ", kWayOut));
  }
  fs::remove(folder / kJournalFile);
  fs::create_directory(folder);
  // Text that the model sampled is made before the journal opens, and has a fingerprint of its own.
  for (const fs::path& path : std::vector<fs::path>(fs::directory_iterator(folder), {})) {
    if (!path.filename().string().starts_with("sampled-")) fs::remove_all(path);
  }
  return journal;
}

int Journal::RevisionIn(const fs::path& folder) {
  const absl::StatusOr<Json> json = ReadJson(folder / kJournalFile);
  if (!json.ok() || !Member(*json, "fingerprint").is_object()) return kRecipeRevision;
  return FingerprintIn(*json).at("revision") == 1 ? 1 : kRecipeRevision;
}

absl::Status Journal::Load() {
  ASSIGN_OR_RETURN(const Json json, ReadJson(folder_ / kJournalFile));
  if (json.at("format_version") > kJournalVersion) {
    return Invalid("a later release wrote it, in format ", Quote(json.at("format_version")));
  }
  if (const auto found = Differences(FingerprintIn(json), fingerprint_); !found.empty()) {
    return Invalid("it had ", absl::StrJoin(found, " and "));
  }
  blocks_ = json.at("blocks");
  seconds_ = json.at("seconds");
  layers_ = LayersFromJson(json.at("layers"));
  choices_ = ChoicesFromJson(Member(json, "choices"));
  for (size_t block = 0; block < blocks_; ++block) {
    RETURN_IF_ERROR(SafetensorsFile::Open(BlockFile(block)).status());
  }
  return absl::OkStatus();
}

fs::path Journal::BlockFile(size_t block) const {
  return folder_ / absl::StrCat("block-", block, ".safetensors");
}

absl::StatusOr<Checkpoint> Journal::OpenModel(const Plan& plan) const {
  // The quantization_config serves the blocks that a journal of version 1 wrote.
  const Json config = plan.recipe.revision > 1
                          ? plan.source.config()
                          : CompressedTensorsConfig(plan.source.config(), plan.layout);
  std::vector<fs::path> files(blocks_);
  for (size_t block = 0; block < blocks_; ++block) files[block] = BlockFile(block);
  ASSIGN_OR_RETURN(Checkpoint quantized, Checkpoint::FromFiles(config, files));
  const auto source = std::make_shared<const Checkpoint>(plan.source);
  for (const std::string& name : plan.layout.kept) {
    if (quantized.Has(name)) continue;
    const TensorInfo& info = source->tensors().at(name);
    quantized.Define(name, info.dtype, info.shape, [source, name] { return source->Read(name); });
  }
  return quantized;
}

absl::Status Journal::Append(const BlockResult& block, double seconds) {
  RETURN_IF_ERROR(WriteSafetensors(BlockFile(blocks_), block.tensors));
  std::vector<LayerReport> layers = layers_;
  layers.insert(layers.end(), block.layers.begin(), block.layers.end());
  RETURN_IF_ERROR(WriteJson(folder_ / kJournalFile, {{"format_version", kJournalVersion},
                                                     {"fingerprint", fingerprint_},
                                                     {"blocks", blocks_ + 1},
                                                     {"seconds", seconds},
                                                     {"choices", ToJson(choices_)},
                                                     {"layers", ToJson(layers)}}));
  ++blocks_;
  seconds_ = seconds;
  layers_ = std::move(layers);
  return absl::OkStatus();
}

}  // namespace beacon
