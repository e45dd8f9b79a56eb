#ifndef BEACON_CLIENT_EXPORT_GGUF_MIXES_H_
#define BEACON_CLIENT_EXPORT_GGUF_MIXES_H_

#include <absl/status/statusor.h>

#include <cstdint>
#include <map>
#include <optional>
#include <string>

#include "client/models/model.h"
#include "common/grid.h"

namespace beacon::gguf {

// One of llama.cpp's named mixes of types, applied to a model. Each layer gets the type that
// llama-quantize gives it. Where that depends on whether it has an importance matrix, the smaller.
// A few families have tensors that we store in more bytes, which a few other layers pay for with
// the next smaller type.
class Mix {
 public:
  // With `pure`, every layer of the transformer's blocks has the mix's base type.
  static absl::StatusOr<Mix> Find(const std::string& name, bool pure, const Model& model,
                                  const Checkpoint& source);

  // As llama.cpp spells it.
  const std::string& name() const { return name_; }
  uint32_t file_type() const;
  Grid base() const;

  // For a layer of the model or its embeddings; nothing if no type fits its width.
  std::optional<Grid> GridOf(const Linear& layer) const;

  struct Rules;

 private:
  Mix() = default;
  Grid WantedFor(const Linear& layer) const;
  // Of the layer, or of a part of it, in llama-quantize's file.
  int64_t TheirBytes(Linear layer, int64_t channels, int64_t inputs) const;
  int64_t ExcessBytes(const Decoder& decoder, const Checkpoint& source) const;
  void PayBack(int64_t bytes, const Model& model);

  const Rules* rules_ = nullptr;
  std::string name_;
  bool pure_ = false;
  int64_t blocks_ = 0;
  int64_t experts_ = 0;
  int64_t heads_sharing_ = 1;  // Query heads to a key head.
  bool is_70b_ = false;
  // Each layer that makes values, by its place among them.
  std::map<std::string, int64_t> value_layers_;
  std::map<std::string, Grid> lowered_;
};

// The type that llama.cpp falls back on where a width does not fit `grid`.
std::optional<Grid> FittingGrid(Grid grid, int64_t inputs);

}  // namespace beacon::gguf

#endif  // BEACON_CLIENT_EXPORT_GGUF_MIXES_H_
