#ifndef BEACON_CLIENT_EXPORT_GGUF_CONTENTS_H_
#define BEACON_CLIENT_EXPORT_GGUF_CONTENTS_H_

#include <absl/status/statusor.h>

#include <functional>
#include <map>
#include <set>
#include <string>
#include <vector>

#include "client/export/format.h"
#include "client/export/gguf/architecture.h"
#include "client/export/gguf/block_types.h"
#include "client/export/gguf/container.h"

namespace beacon::gguf {

struct PlannedTensor {
  TensorEntry entry;
  std::function<absl::StatusOr<at::Tensor>(const QuantizedModel&)> encode;  // Its bytes.
};

// The type and the bytes of each tensor of a file. The architecture must outlive it.
class Contents {
 public:
  Contents(Checkpoint source, const Decoder& decoder, const Architecture& architecture);

  // Whether the file can hold the layer as solved. It cannot if llama.cpp wants it transposed.
  bool TakesBlocks(const Linear& layer) const;
  // The number of a layer's consecutive inputs that stay together in the file.
  int64_t RunOf(const Linear& layer) const;
  // Null if no type holds a layer that is solved with these options.
  const BlockType* TypeOf(const Linear& layer, const SolverOptions& options) const;
  // Whether a tensor is rounded to Q8_0, if the solver does not see it.
  bool IsRounded(const std::string& tensor) const { return rounded_.contains(tensor); }

  // Refuses a layout in which the experts of one tensor differ in type. It must outlive the result.
  absl::StatusOr<std::vector<PlannedTensor>> List(const Layout& layout) const;

 private:
  uint32_t TypeIdOf(const Mapping& mapping, const std::string& source,
                    const PackedLayer* packed) const;

  const Checkpoint source_;
  const Architecture& architecture_;
  std::set<std::string> transposed_;
  std::set<std::string> rounded_;
  std::map<std::string, int64_t> runs_;
};

}  // namespace beacon::gguf

#endif  // BEACON_CLIENT_EXPORT_GGUF_CONTENTS_H_
