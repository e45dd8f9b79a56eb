#ifndef BEACON_CLIENT_EXPORT_GGUF_ARCHITECTURE_H_
#define BEACON_CLIENT_EXPORT_GGUF_ARCHITECTURE_H_

#include <absl/status/statusor.h>

#include <string>
#include <vector>

#include "client/checkpoint/json.h"
#include "client/export/gguf/container.h"
#include "client/export/gguf/families.h"
#include "client/export/gguf/tensor_map.h"
#include "client/models/model.h"

namespace beacon::gguf {

// A model as llama.cpp is to see it.
struct Architecture {
  Network network;
  std::vector<Mapping> mappings;
  std::vector<std::string> warnings;

  void AddTo(Keys& keys) const;
  // Some families always have a head of their own in llama.cpp, and some never.
  absl::Status CheckHead(bool file_has_head) const;
};

// Derives the keys from the model's parts, and refuses a model that llama.cpp would run wrongly
// with those keys.
absl::StatusOr<Architecture> DescribeArchitecture(const Model& model, const Json& config);

}  // namespace beacon::gguf

#endif  // BEACON_CLIENT_EXPORT_GGUF_ARCHITECTURE_H_
