#include "client/checkpoint/checkpoint.h"

#include <algorithm>
#include <system_error>
#include <utility>

#include "client/checkpoint/hub.h"
#include "client/checkpoint/packing.h"
#include "client/checkpoint/shards.h"
#include "client/checkpoint/targets.h"
#include "common/status.h"

namespace beacon {
namespace {

namespace fs = std::filesystem;

bool IsGguf(const fs::path& file) { return file.extension() == ".gguf"; }

absl::Status RefuseGguf(const fs::path& path) {
  return Invalid(path.string(), " holds GGUF, which Beacon does not quantize again; give the ",
                 "original model's folder, or make a float one with `beacon dequantize`");
}

absl::Status CheckFolder(const fs::path& folder) {
  std::error_code error;
  const fs::file_status status = fs::status(folder, error);
  if (status.type() == fs::file_type::not_found) {
    return absl::NotFoundError(
        absl::StrCat(folder.string(),
                     " does not exist; give a model's folder, or the id of a model that "
                     "`hf download` has put in the Hugging Face cache"));
  }
  if (error) return absl::ErrnoToStatus(error.value(), "cannot open " + folder.string());
  if (!fs::is_directory(status)) {
    if (IsGguf(folder)) return RefuseGguf(folder);
    return Invalid(folder.string(), " is a file; give the folder that holds config.json");
  }
  if (!fs::exists(folder / "config.json", error) && !error) {
    if (std::ranges::any_of(fs::directory_iterator(folder, error), IsGguf)) {
      return RefuseGguf(folder);
    }
    return absl::NotFoundError(absl::StrCat(folder.string(), " has no config.json; give ",
                                            fs::exists(folder / "snapshots", error)
                                                ? "one of the folders under its snapshots/"
                                                : "a Hugging Face or timm model's folder"));
  }
  return absl::OkStatus();
}

absl::Status Unreadable(const std::string& key, const Json& value) {
  return Invalid("quantization_config has ", key, " ", Quote(value), "; Beacon reads only ",
                 "compressed-tensors' pack-quantized integer weights, with float activations");
}

// The `weights` of the config group that covers a module. Naming it beats naming its class.
absl::StatusOr<const Json*> FindScheme(const Json& config, const std::string& module) {
  const Json& settings = Member(config, "quantization_config");
  if (const Json& method = Member(settings, "quant_method"); method != "compressed-tensors") {
    return Unreadable("quant_method", method);
  }
  for (const char* key : {"kv_cache_scheme", "transform_config"}) {
    if (!Member(settings, key).empty()) return Unreadable(key, Member(settings, key));
  }
  const Json* chosen = nullptr;
  const std::string target = TargetOf(module);
  for (const Json& group : Member(settings, "config_groups")) {
    const Json& targets = Member(group, "targets");
    const auto has = [&](const std::string& name) {
      return std::any_of(targets.begin(), targets.end(), [&](const Json& t) {
        return t.is_string() && t.get_ref<const std::string&>() == name;
      });
    };
    if (has(module) || has(target) || (chosen == nullptr && has("Linear"))) chosen = &group;
  }
  if (chosen == nullptr) {
    return Invalid(module, " is packed, but no group in quantization_config targets it by its ",
                   "name or as \"Linear\"");
  }
  for (const char* key : {"input_activations", "output_activations"}) {
    if (!Member(*chosen, key).is_null()) return Unreadable(key, Member(*chosen, key));
  }
  const Json& weights = Member(*chosen, "weights");
  if (const Json& type = Member(weights, "type"); !type.is_null() && type != "int") {
    return Unreadable("type", type);
  }
  if (const Json& bits = Member(weights, "num_bits");
      !bits.is_number_integer() || bits < 1 || bits > 8) {
    return Unreadable("num_bits", bits);
  }
  return &weights;
}

}  // namespace

absl::StatusOr<Checkpoint> Checkpoint::Open(const fs::path& model) {
  const fs::path folder = FindModelFolder(model);
  RETURN_IF_ERROR(CheckFolder(folder));
  ASSIGN_OR_RETURN(Json config, ReadJson(folder / "config.json"));
  ASSIGN_OR_RETURN(const ShardList shards, ListShards(folder));
  ASSIGN_OR_RETURN(Checkpoint checkpoint, FromFiles(std::move(config), shards.files));
  checkpoint.folder_ = folder;
  for (const auto& [tensor, file] : shards.promised) {
    if (checkpoint.Has(tensor)) continue;
    return Invalid((folder / file).string(), " lacks ", Quote(tensor),
                   ", which the index puts there; download the model again");
  }
  return checkpoint;
}

absl::StatusOr<Checkpoint> Checkpoint::FromFiles(Json config, const std::vector<fs::path>& files) {
  Checkpoint checkpoint;
  checkpoint.config_ = std::move(config);
  if (!files.empty()) checkpoint.folder_ = files.front().parent_path();
  for (const fs::path& path : files) {
    ASSIGN_OR_RETURN(SafetensorsFile shard, SafetensorsFile::Open(path));
    for (const auto& [name, info] : shard.tensors()) {
      const auto [entry, is_new] = checkpoint.shard_of_.emplace(name, checkpoint.shards_.size());
      if (!is_new) {
        return Invalid(Quote(name), " is in both ", files[entry->second].string(), " and ",
                       path.string(), "; these are not shards of one model");
      }
      checkpoint.tensors_.emplace(name, info);
    }
    checkpoint.shards_.push_back(std::move(shard));
  }
  return checkpoint;
}

Checkpoint Checkpoint::FromConfig(Json config, fs::path folder) {
  Checkpoint checkpoint;
  checkpoint.config_ = std::move(config);
  checkpoint.folder_ = std::move(folder);
  return checkpoint;
}

std::vector<fs::path> Checkpoint::files() const {
  std::vector<fs::path> paths;
  paths.reserve(shards_.size());
  for (const SafetensorsFile& shard : shards_) paths.push_back(shard.path());
  return paths;
}

absl::StatusOr<at::Tensor> Checkpoint::Read(const std::string& name) const {
  if (const auto made = readers_.find(name); made != readers_.end()) {
    return CatchExceptions(made->second);
  }
  const auto found = shard_of_.find(name);
  if (found == shard_of_.end()) {
    return absl::NotFoundError(absl::StrCat(folder_.string(), " has no tensor ", name));
  }
  return shards_[found->second].Read(name);
}

absl::StatusOr<at::Tensor> Checkpoint::ReadRows(const std::string& name, int64_t first,
                                                int64_t count) const {
  if (const auto found = shard_of_.find(name);
      found != shard_of_.end() && !readers_.contains(name)) {
    return shards_[found->second].ReadRows(name, first, count);
  }
  ASSIGN_OR_RETURN(const at::Tensor whole, Read(name));
  return CatchExceptions(
      [&]() -> absl::StatusOr<at::Tensor> { return whole.narrow(0, first, count).clone(); });
}

Checkpoint Checkpoint::WithValues(TensorMap values) const {
  Checkpoint view = *this;
  for (auto& [name, value] : values) {
    view.readers_[name] = [held = std::move(value)] { return held.clone(); };
  }
  return view;
}

void Checkpoint::Define(const std::string& name, c10::ScalarType dtype, std::vector<int64_t> shape,
                        Reader reader) {
  const int64_t bytes = c10::multiply_integers(shape) * c10::elementSize(dtype);
  tensors_[name] = {.dtype = dtype, .shape = std::move(shape), .bytes = bytes};
  readers_[name] = std::move(reader);
}

void Checkpoint::Hide(const std::string& name) {
  tensors_.erase(name);
  shard_of_.erase(name);
  readers_.erase(name);
}

bool Checkpoint::IsQuantized() const {
  return !Member(config_, "quantization_config").is_null() ||
         std::ranges::any_of(
             tensors_, [](const auto& entry) { return entry.first.ends_with(kPackedSuffix); });
}

bool Checkpoint::IsPacked(const std::string& module) const { return Has(module + kPackedSuffix); }

absl::StatusOr<int> Checkpoint::PackedBits(const std::string& module) const {
  ASSIGN_OR_RETURN(const Json* scheme, FindScheme(config_, module));
  if (Has(module + ".weight_g_idx")) {
    return Invalid(module, " has reordered groups (weight_g_idx), which Beacon does not read");
  }
  if (Member(*scheme, "symmetric") == Json(false) && !Has(module + kZeroPointSuffix)) {
    return Invalid(module, kZeroPointSuffix, " is missing, but the grid is asymmetric");
  }
  return Member(*scheme, "num_bits").get<int>();
}

absl::StatusOr<QuantizedWeight> Checkpoint::ReadPacked(const std::string& module) const {
  ASSIGN_OR_RETURN(const int bits, PackedBits(module));
  TensorMap parts;
  for (const char* suffix : {kPackedSuffix, kScaleSuffix, kZeroPointSuffix, kShapeSuffix}) {
    if (!Has(module + suffix)) continue;
    ASSIGN_OR_RETURN(parts[module + suffix], Read(module + suffix));
  }
  return CatchExceptions([&] { return UnpackWeight(module, parts, bits); });
}

}  // namespace beacon
