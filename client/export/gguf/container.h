#ifndef BEACON_CLIENT_EXPORT_GGUF_CONTAINER_H_
#define BEACON_CLIENT_EXPORT_GGUF_CONTAINER_H_

#include <ATen/core/Tensor.h>
#include <absl/status/statusor.h>

#include <cstdint>
#include <filesystem>
#include <functional>
#include <optional>
#include <string>
#include <variant>
#include <vector>

// GGUF version 3: a header of typed keys and of tensor descriptions, then the tensors' bytes, each
// padded to a multiple of 32. All is little-endian.
namespace beacon::gguf {

using Value = std::variant<bool, uint32_t, int32_t, float, std::string, std::vector<bool>,
                           std::vector<int32_t>, std::vector<float>, std::vector<std::string>>;

// Key-value pairs, encoded as they are added.
class Keys {
 public:
  void Add(const std::string& key, const Value& value);

  uint64_t count() const { return count_; }
  const std::string& bytes() const { return bytes_; }

 private:
  uint64_t count_ = 0;
  std::string bytes_;
};

// ggml's numbers for float32, float16 and bfloat16.
uint32_t FloatTypeId(c10::ScalarType type);
std::optional<c10::ScalarType> FloatTypeById(uint32_t id);

// Each tensor is padded to a multiple of so many bytes.
inline constexpr int64_t kAlignment = 32;

struct TensorEntry {
  std::string name;
  std::vector<int64_t> shape;  // Outermost first, as in LibTorch.
  uint32_t type = 0;
  int64_t bytes = 0;
};

int64_t FileBytes(const Keys& keys, const std::vector<TensorEntry>& tensors);

// Holds one tensor at a time: `read` gives the bytes of the entry with this index.
absl::Status WriteContainer(const std::filesystem::path& path, const Keys& keys,
                            const std::vector<TensorEntry>& tensors,
                            const std::function<absl::StatusOr<at::Tensor>(size_t)>& read);

}  // namespace beacon::gguf

#endif  // BEACON_CLIENT_EXPORT_GGUF_CONTAINER_H_
