#ifndef BEACON_CLIENT_CHECKPOINT_SAFETENSORS_H_
#define BEACON_CLIENT_CHECKPOINT_SAFETENSORS_H_

#include <ATen/core/Tensor.h>
#include <absl/status/statusor.h>

#include <cstdint>
#include <filesystem>
#include <map>
#include <memory>
#include <string>
#include <string_view>
#include <vector>

namespace beacon {

class File;

using TensorMap = std::map<std::string, at::Tensor>;
using Metadata = std::map<std::string, std::string>;

// The format's own limit.
inline constexpr int64_t kMaxSafetensorsHeaderBytes = 100'000'000;

struct TensorInfo {
  c10::ScalarType dtype = c10::kFloat;
  std::vector<int64_t> shape;
  int64_t offset = 0;  // From the end of its file's header.
  int64_t bytes = 0;
};

struct SafetensorsHeader {
  std::map<std::string, TensorInfo> tensors;
  Metadata metadata;
};

// Parses the JSON of a header, and checks that its tensors exactly tile the bytes that follow it.
absl::StatusOr<SafetensorsHeader> ParseSafetensorsHeader(std::string_view json, int64_t data_bytes);

// An open file: 8 bytes of header length, a JSON header, then the tensors' bytes. Only the header
// stays in memory. Copies share one descriptor, and any thread may read. Errors name the file.
class SafetensorsFile {
 public:
  static absl::StatusOr<SafetensorsFile> Open(const std::filesystem::path& path);

  const std::filesystem::path& path() const;
  const std::map<std::string, TensorInfo>& tensors() const { return header_.tensors; }
  const Metadata& metadata() const { return header_.metadata; }

  // A new CPU tensor of the stored type; NOT_FOUND if the file has none of this name.
  absl::StatusOr<at::Tensor> Read(const std::string& name) const;
  // A part of it along the first axis.
  absl::StatusOr<at::Tensor> ReadRows(const std::string& name, int64_t first, int64_t count) const;
  absl::StatusOr<TensorMap> ReadAll() const;

 private:
  SafetensorsFile() = default;

  std::shared_ptr<const File> file_;
  SafetensorsHeader header_;
  int64_t data_start_ = 0;
};

// Creates or truncates `path`, and returns once its bytes are on disk. Equal arguments give equal
// bytes. After a failure the partial file is gone; to keep an older file, write aside and rename.
absl::Status WriteSafetensors(const std::filesystem::path& path, const TensorMap& tensors,
                              const Metadata& metadata = {{"format", "pt"}});

}  // namespace beacon

#endif  // BEACON_CLIENT_CHECKPOINT_SAFETENSORS_H_
