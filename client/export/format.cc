#include "client/export/format.h"

#include "client/checkpoint/codes.h"
#include "common/status.h"

namespace beacon {

absl::StatusOr<at::Tensor> QuantizedModel::Read(const std::string& name) const {
  if (stop.stop_requested()) return absl::CancelledError("stopped");
  if (tuned.contains(name)) return tuned.at(name);
  return blocks.Read(name);
}

absl::StatusOr<QuantizedWeight> QuantizedModel::ReadPacked(const std::string& module) const {
  if (stop.stop_requested()) return absl::CancelledError("stopped");
  return ReadCodes(blocks, module, tuned);
}

std::vector<LayerChoice> WholeBitCandidates(Grid grid, int64_t inputs, int64_t group_size) {
  std::vector<LayerChoice> candidates;
  for (int bits = 2; bits <= 8; ++bits) {
    if (group_size > 0) candidates.push_back({grid, 1 << bits, group_size});
    for (const int64_t size : {128, 64, 32}) {
      if (group_size == 0 && inputs % size == 0) candidates.push_back({grid, 1 << bits, size});
    }
  }
  return candidates;
}

int64_t SafetensorsBytes(const Format& format, const Checkpoint& source, const Layout& layout) {
  // The most that an entry of the header takes beside its name, and the most that a layer has.
  constexpr int64_t kEntryBytes = 110;
  constexpr int64_t kEntriesOfALayer = 4;
  int64_t bytes = 0;
  for (const PackedLayer& layer : layout.packed) {
    bytes +=
        format.StorageOf(layer).bytes + kEntriesOfALayer * (kEntryBytes + layer.linear.name.size());
  }
  for (const std::string& name : layout.kept) {
    bytes += source.tensors().at(name).bytes + kEntryBytes + name.size();
  }
  return bytes;
}

std::string ModelName(const Checkpoint& source) {
  const std::filesystem::path folder = std::filesystem::canonical(source.folder());
  const std::string repository = folder.parent_path().parent_path().filename();
  if (folder.parent_path().filename() == "snapshots" && repository.starts_with("models--")) {
    return repository.substr(repository.rfind("--") + 2);
  }
  return folder.filename();
}

}  // namespace beacon
