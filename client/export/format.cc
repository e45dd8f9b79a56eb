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

std::string ModelName(const Checkpoint& source) {
  const std::filesystem::path folder = std::filesystem::canonical(source.folder());
  const std::string repository = folder.parent_path().parent_path().filename();
  if (folder.parent_path().filename() == "snapshots" && repository.starts_with("models--")) {
    return repository.substr(repository.rfind("--") + 2);
  }
  return folder.filename();
}

}  // namespace beacon
