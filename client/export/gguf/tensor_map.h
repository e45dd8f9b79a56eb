#ifndef BEACON_CLIENT_EXPORT_GGUF_TENSOR_MAP_H_
#define BEACON_CLIENT_EXPORT_GGUF_TENSOR_MAP_H_

#include <ATen/core/Tensor.h>

#include <cstdint>
#include <functional>
#include <string>
#include <vector>

#include "client/models/model.h"

// How llama.cpp's tensors are made from a checkpoint's. Writing and reading share this one map.
namespace beacon::gguf {

struct Mapping {
  enum class Change {
    kNone,
    kPlusOne,
    kNegatedExp,
    kTransposeHeads,  // Each matrix of a 3-D tensor is transposed.
  };

  std::string name;
  std::vector<int64_t> shape;
  // One tensor of the checkpoint, or one for each expert along the first axis.
  std::vector<std::string> sources;
  // If set, the rows of the source that the tensor has, in order: int64 indices.
  std::function<at::Tensor()> rows;
  // If set, a row is cut into as many equal runs as this has indices, and has them in that order.
  std::function<at::Tensor()> runs;
  Change change = Change::kNone;
  bool needs_float32 = false;

  // One source's share of the tensor, from its floats or, if the values do not change, from its
  // rows of blocks. No block may then span two runs.
  at::Tensor Arrange(const at::Tensor& source) const;
  // The reverse, from float32 values into those rows of `source` that the tensor has.
  void Restore(const at::Tensor& values, const at::Tensor& source) const;
};

// In the order in which the model reads them. A head that is tied to the embeddings is listed too,
// with a source that the checkpoint may lack.
std::vector<Mapping> MapTensors(const Model& model);

// Qwen3.5's out_proj has `runs` that are shorter than a block of 256. This puts its inputs in the
// file's order before it is solved, and tells the model so in the config, which leaves the function
// as it was. Returns whether the source changed, and so must be described again.
bool PutInputsInOrder(const Model& model, Checkpoint& source);

inline constexpr char kHeadTensor[] = "output.weight";

}  // namespace beacon::gguf

#endif  // BEACON_CLIENT_EXPORT_GGUF_TENSOR_MAP_H_
