#ifndef BEACON_CLIENT_EXPORT_GGUF_GGUF_READER_H_
#define BEACON_CLIENT_EXPORT_GGUF_GGUF_READER_H_

#include <absl/status/statusor.h>

#include <filesystem>
#include <map>
#include <nlohmann/json.hpp>
#include <string>
#include <vector>

#include "client/checkpoint/checkpoint.h"
#include "client/export/gguf/header.h"

namespace beacon::gguf {

// A model's file, or all the parts of one that llama-gguf-split has cut up.
struct Archive {
  struct Tensor : StoredTensor {
    ByteSource source;
  };
  nlohmann::json keys;
  std::map<std::string, Tensor> tensors;

  void Add(Header header, const ByteSource& source);
};

// `path` is the only file, or the first part.
absl::StatusOr<Archive> OpenArchive(const std::filesystem::path& path);

// The model under transformers' names, with the config that the keys amount to. Each tensor is
// expanded to float32 when it is read. `folder` becomes the checkpoint's.
absl::StatusOr<Checkpoint> ViewAsCheckpoint(const Archive& archive,
                                            const std::filesystem::path& folder);

}  // namespace beacon::gguf

#endif  // BEACON_CLIENT_EXPORT_GGUF_GGUF_READER_H_
