#ifndef BEACON_CLIENT_EXPORT_GGUF_ARCHITECTURE_H_
#define BEACON_CLIENT_EXPORT_GGUF_ARCHITECTURE_H_

#include <ATen/core/Tensor.h>
#include <absl/status/statusor.h>

#include <string>
#include <vector>

#include "client/checkpoint/json.h"
#include "client/export/gguf/container.h"
#include "client/models/model.h"

namespace beacon::gguf {

// What of a model is neither in its keys nor in its own tensors.
struct Architecture {
  // llama.cpp's "llama" turns neighbouring features of a head together, where transformers turns
  // its two halves. The rows of q and k must then be interleaved, in heads of this size; else 0.
  int64_t interleaved_head_size = 0;
  at::Tensor rope_divisors;  // The tensor rope_freqs.weight, where the model needs it.
  std::vector<std::string> warnings;
};

// Adds the keys that describe the network, or refuses what llama.cpp would run wrongly.
absl::StatusOr<Architecture> AddArchitecture(const Model& model, const Json& config, Keys& keys);

// llama.cpp's name for one of a decoder's tensors.
std::string TensorName(const std::string& name);

}  // namespace beacon::gguf

#endif  // BEACON_CLIENT_EXPORT_GGUF_ARCHITECTURE_H_
