#ifndef BEACON_CLIENT_EXPORT_GGUF_FAMILIES_H_
#define BEACON_CLIENT_EXPORT_GGUF_FAMILIES_H_

#include <absl/status/statusor.h>

#include <cstdint>
#include <map>
#include <set>
#include <string>
#include <vector>

#include "client/checkpoint/json.h"
#include "client/models/config.h"

// What llama.cpp makes of a file's keys, said as the config with which transformers computes the
// same. Reading a file needs that config, and writing one checks the keys by it.
namespace beacon::gguf {

// All of a file that decides which function it is, besides the weights.
struct Network {
  std::string family;          // general.architecture.
  Json keys = Json::object();  // Those that begin with the family's name, less that.
  // rope_freqs.weight and its like, by which llama.cpp divides the rope's frequencies.
  std::map<std::string, std::vector<float>> divisors;
  std::set<std::string> tensors;
};

struct Family {
  const char* name;
  const char* model_type;
  const char* model_class;
  // Adds to the config what only this family has.
  void (*complete)(const Config& keys, const Network& network, Json& config) = nullptr;
  // llama.cpp turns neighbouring features of a head together, where transformers turns its two
  // halves. The rows of q and k are then interleaved.
  bool turns_neighbours = false;
  // Unless the file lists them, all blocks but one in so many have the sliding window. 0 where
  // llama.cpp has no window.
  int window_period = 0;
  const char* mlp_norm = "ffn_norm";
};

// Null if we do not know it.
const Family* FamilyNamed(const std::string& name);

absl::StatusOr<Json> ConfigOf(const Network& network);

}  // namespace beacon::gguf

#endif  // BEACON_CLIENT_EXPORT_GGUF_FAMILIES_H_
