#include "client/export/gguf/gguf_reader.h"

#include <ATen/ops/empty.h>
#include <absl/strings/str_format.h>
#include <absl/strings/str_join.h>
#include <absl/strings/str_replace.h>
#include <c10/util/accumulate.h>

#include <algorithm>
#include <memory>
#include <utility>

#include "client/checkpoint/file.h"
#include "client/export/files.h"
#include "client/export/gguf/block_types.h"
#include "client/export/gguf/container.h"
#include "client/export/gguf/families.h"
#include "client/export/gguf/rope_keys.h"
#include "client/export/gguf/tensor_map.h"
#include "client/export/gguf/tokenizer_files.h"
#include "client/models/decoder.h"
#include "common/status.h"

namespace beacon::gguf {
namespace {

namespace fs = std::filesystem;

constexpr int64_t kWeightsAtOnce = int64_t{1} << 22;
constexpr size_t kMaxNetworkKeys = 1024;

// Consecutive rows of a stored tensor, whatever its axes.
struct Rows {
  Archive::Tensor tensor;
  int64_t first = 0;
  int64_t count = 0;
};

int64_t RowsOf(const std::vector<int64_t>& shape) {
  return c10::multiply_integers(shape) / shape.back();
}

// float32 [count, a row's length]
absl::StatusOr<at::Tensor> Expand(const Rows& rows) {
  const Archive::Tensor& tensor = rows.tensor;
  const int64_t row_bytes = tensor.bytes / RowsOf(tensor.shape);
  at::Tensor values = at::empty({rows.count, tensor.shape.back()}, at::kFloat);
  int64_t offset = tensor.offset + rows.first * row_bytes;
  for (const at::Tensor& part :
       values.split(std::max<int64_t>(kWeightsAtOnce / values.size(1), 1))) {
    const at::Tensor bytes = at::empty({part.size(0), row_bytes}, at::kByte);
    RETURN_IF_ERROR(tensor.source(offset, bytes.numel(), bytes.data_ptr()));
    offset += bytes.numel();
    const auto dtype = FloatTypeById(tensor.type);
    part.copy_(dtype ? bytes.view(*dtype) : ExpandBlocks(*TypeById(tensor.type), bytes));
  }
  return values;
}

absl::StatusOr<Network> NetworkOf(const Archive& archive) {
  const nlohmann::json family = archive.keys.value("general.architecture", nlohmann::json());
  if (!family.is_string()) return Invalid("it has no general.architecture, so it is not a model");
  Network network{.family = family};
  const std::string prefix = network.family + ".";
  for (const auto& [key, value] : archive.keys.items()) {
    if (!key.starts_with(prefix)) continue;
    if (network.keys.size() == kMaxNetworkKeys) return Invalid("it has too many keys for a model");
    network.keys[key.substr(prefix.size())] = value;
  }
  for (const auto& [name, tensor] : archive.tensors) {
    network.tensors.insert(name);
    if (name == "token_embd.weight") network.keys["vocab_size"] = tensor.shape.front();
    if (!name.starts_with("rope_") || RowsOf(tensor.shape) != 1) continue;
    ASSIGN_OR_RETURN(const at::Tensor values, Expand({tensor, 0, 1}));
    if (!values.isfinite().logical_and(values.gt(0)).all().item<bool>()) {
      return Invalid(Quote(name), " is damaged: it has a number that is not positive");
    }
    const float* first = values.const_data_ptr<float>();
    network.divisors[name] = {first, first + values.numel()};
  }
  return network;
}

// The config has a formula where the file has a table, and the two must agree.
absl::Status CheckDivisors(const Network& network, const Decoder& decoder) {
  Network expected{.family = network.family};
  for (const DecoderBlock& block : decoder.blocks) {
    const auto* attention = std::get_if<Attention>(&block.mixer);
    if (attention && attention->rope && attention->window == 0) AddRope(*attention->rope, expected);
  }
  const auto is_near = [](float a, float b) { return std::abs(a - b) <= 1e-3F * a; };
  for (const auto& [name, values] : network.divisors) {
    std::vector<float>& formula = expected.divisors[name];
    if (formula.empty()) formula.resize(values.size(), 1);
    if (std::ranges::equal(values, formula, is_near)) continue;
    return Invalid(Quote(name), " scales the rope in a way that Beacon does not know");
  }
  return absl::OkStatus();
}

// Where each source's share of a mapping lies. The tensor that is used leaves `unused`.
absl::StatusOr<std::vector<Rows>> Locate(const Mapping& mapping, const Archive& archive,
                                         std::set<std::string>& unused) {
  const int64_t share = RowsOf(mapping.shape) / std::ssize(mapping.sources);
  std::vector<int64_t> shape = mapping.shape;
  int64_t first = 0;
  int64_t stride = share;
  auto found = archive.tensors.find(mapping.name);
  if (found == archive.tensors.end() && shape.size() == 3) {
    // llama.cpp's converter may put each expert's gate and up in one matrix.
    found = archive.tensors.find(absl::StrReplaceAll(
        mapping.name,
        {{"ffn_gate_exps", "ffn_gate_up_exps"}, {"ffn_up_exps", "ffn_gate_up_exps"}}));
    first = mapping.name.ends_with("ffn_up_exps.weight") ? share : 0;
    stride = shape[1] *= 2;
  }
  if (found == archive.tensors.end()) return Invalid("the tensor ", mapping.name, " is missing");
  const auto& [name, tensor] = *found;
  // ggml drops outer axes of length 1.
  const auto trimmed = [](std::vector<int64_t> extents) {
    while (extents.size() > 1 && extents.front() == 1) extents.erase(extents.begin());
    return extents;
  };
  if (trimmed(tensor.shape) != trimmed(shape)) {
    return Invalid(name, " is [", absl::StrJoin(tensor.shape, ", "), "], but the keys make it [",
                   absl::StrJoin(shape, ", "), "]");
  }
  unused.erase(name);
  std::vector<Rows> shares;
  shares.reserve(mapping.sources.size());
  for (int64_t i = 0; i < std::ssize(mapping.sources); ++i) {
    shares.push_back({tensor, first + i * stride, share});
  }
  return shares;
}

struct Piece {
  std::shared_ptr<const Mapping> mapping;
  Rows rows;
};

absl::StatusOr<at::Tensor> Assemble(const std::vector<Piece>& pieces,
                                    const std::vector<int64_t>& shape) {
  at::Tensor whole;
  for (const auto& [mapping, rows] : pieces) {
    ASSIGN_OR_RETURN(const at::Tensor values, Expand(rows));
    if (!mapping->rows && !mapping->runs && mapping->change == Mapping::Change::kNone) {
      return values.view(shape);
    }
    if (!whole.defined()) whole = at::empty(shape, at::kFloat);
    mapping->Restore(values, whole);
  }
  return whole;
}

absl::Status DefineTensors(const Archive& archive, const Network& network, const Model& model,
                           Checkpoint& checkpoint) {
  std::set<std::string> unused = network.tensors;
  for (const auto& entry : network.divisors) unused.erase(entry.first);
  std::map<std::string, std::vector<Piece>> pieces;
  for (Mapping& listed : MapTensors(model)) {
    if (listed.name == kHeadTensor && !model.decoder->head.tied_to.empty()) continue;
    const auto mapping = std::make_shared<const Mapping>(std::move(listed));
    ASSIGN_OR_RETURN(const std::vector<Rows> shares, Locate(*mapping, archive, unused));
    for (size_t i = 0; i < shares.size(); ++i) {
      pieces[mapping->sources[i]].push_back({mapping, shares[i]});
    }
  }
  // Blocks past the last only draft tokens. Any other tensor may change what llama.cpp computes.
  for (size_t i = model.decoder->blocks.size(); i < network.keys.at("block_count"); ++i) {
    const std::string prefix = absl::StrCat("blk.", i, ".");
    std::erase_if(unused, [&](const std::string& name) { return name.starts_with(prefix); });
  }
  if (!unused.empty()) {
    return Invalid("Beacon does not know the tensors ", ListSome({unused.begin(), unused.end()}),
                   "; score the file with llama.cpp's llama-perplexity");
  }
  for (const Block& block : model.blocks) {
    for (const auto& [name, shape] : block.tensors) {
      checkpoint.Define(name, at::kFloat, shape,
                        [own = pieces.at(name), shape] { return Assemble(own, shape); });
    }
  }
  return absl::OkStatus();
}

absl::Status AddFile(const fs::path& path, Archive& archive) {
  ASSIGN_OR_RETURN(const std::shared_ptr<const File> file, File::Open(path));
  const ByteSource source = [file](int64_t offset, int64_t bytes, void* destination) {
    return file->ReadAt(offset, bytes, destination);
  };
  absl::StatusOr<Header> header = ParseHeader(file->size(), source);
  if (!header.ok()) return About(path.string(), header.status());
  archive.Add(*std::move(header), source);
  return absl::OkStatus();
}

}  // namespace

void Archive::Add(Header header, const ByteSource& source) {
  if (keys.is_null()) keys = std::move(header.keys);
  for (auto& [name, tensor] : header.tensors) tensors[name] = {std::move(tensor), source};
}

absl::StatusOr<Archive> OpenArchive(const fs::path& path) {
  Archive archive;
  RETURN_IF_ERROR(AddFile(path, archive));
  const nlohmann::json count = archive.keys.value("split.count", nlohmann::json());
  if (!count.is_number_unsigned() || count < 2) return archive;
  const auto ending = [&](uint64_t part) {
    return absl::StrFormat("-%05d-of-%05d.gguf", part, count.get<uint64_t>());
  };
  const std::string first = path.string();
  if (!first.ends_with(ending(1))) {
    return Invalid(first, " is one part of a model; give the part whose name ends in ", ending(1));
  }
  for (uint64_t part = 2; part <= count; ++part) {
    RETURN_IF_ERROR(
        AddFile(first.substr(0, first.size() - ending(1).size()) + ending(part), archive));
  }
  return archive;
}

absl::StatusOr<Checkpoint> ViewAsCheckpoint(const Archive& archive, const fs::path& folder) {
  ASSIGN_OR_RETURN(const Network network, NetworkOf(archive));
  ASSIGN_OR_RETURN(Json config, ConfigOf(network));
  config.update(Json(SpecialIds(archive.keys)));
  config["dtype"] = "float32";
  Checkpoint checkpoint = Checkpoint::FromConfig(std::move(config), folder);
  ASSIGN_OR_RETURN(const Model model, DescribeConfig(checkpoint));
  RETURN_IF_ERROR(CheckDivisors(network, *model.decoder));
  RETURN_IF_ERROR(DefineTensors(archive, network, model, checkpoint));
  return checkpoint;
}

}  // namespace beacon::gguf
