#ifndef BEACON_CLIENT_EXPORT_GGUF_HEADER_H_
#define BEACON_CLIENT_EXPORT_GGUF_HEADER_H_

#include <absl/status/statusor.h>

#include <cstdint>
#include <functional>
#include <map>
#include <nlohmann/json.hpp>
#include <string>
#include <vector>

// Reads the header of a GGUF file, which may come from anyone.
namespace beacon::gguf {

// The largest vocabularies make a header of about 16 MiB, with a million values.
inline constexpr int64_t kMaxHeaderBytes = int64_t{256} << 20;
inline constexpr int64_t kMaxHeaderValues = 16'000'000;

struct StoredTensor {
  std::vector<int64_t> shape;  // Outermost first, as in LibTorch. No extent is 0.
  uint32_t type = 0;           // A float type, or one that TypeById knows.
  int64_t offset = 0;          // From the start of the file.
  int64_t bytes = 0;
};

struct Header {
  nlohmann::json keys = nlohmann::json::object();  // Its strings need not be UTF-8.
  std::map<std::string, StoredTensor> tensors;
};

// Fills `destination` with so many bytes from this offset. No call reaches past the file's end.
using ByteSource = std::function<absl::Status(int64_t offset, int64_t bytes, void* destination)>;

// Checks that every tensor has a type that we can expand, and lies inside the file.
absl::StatusOr<Header> ParseHeader(int64_t file_bytes, const ByteSource& source);

}  // namespace beacon::gguf

#endif  // BEACON_CLIENT_EXPORT_GGUF_HEADER_H_
