#ifndef BEACON_CLIENT_EXPORT_FORMAT_H_
#define BEACON_CLIENT_EXPORT_FORMAT_H_

#include <absl/status/statusor.h>

#include <cstdint>
#include <filesystem>
#include <memory>
#include <stop_token>
#include <string>
#include <vector>

#include "client/checkpoint/checkpoint.h"
#include "client/models/model.h"
#include "common/layer.h"

namespace beacon {

struct PackedLayer {
  Linear linear;
  SolverOptions options;
};

// What becomes of a model's tensors.
struct Layout {
  std::vector<PackedLayer> packed;        // In the order they run.
  std::vector<std::string> float_layers;  // The linear layers that the solver does not see.
  std::vector<std::string> kept;          // The source's tensors that no packed layer replaces.
  // llama.cpp's name and number for the mix of types, if one was asked for.
  std::string mix;
  uint32_t mix_file_type = 0;
};

// How a format stores one layer.
struct Storage {
  std::string type;
  int64_t bytes = 0;    // With scales and zero points.
  std::string warning;  // If that is more than its bits should need.
};

// What a size target has chosen for one layer.
struct LayerChoice {
  Grid grid = Grid::kUniform;
  int levels = 0;  // 0: the layer stays in float.
  int64_t group_size = 0;
  double sensitivity = 0;
};

// A finished run's tensors. Reading is CANCELLED once a stop is requested.
struct QuantizedModel {
  // With packed layers in the journal's encoding (see checkpoint/codes.h), whatever the output's
  // format. Embeddings that serve as the head too are packed under their own name.
  Checkpoint blocks;
  TensorMap tuned;  // These replace their namesakes.
  std::stop_token stop;

  absl::StatusOr<at::Tensor> Read(const std::string& name) const;
  absl::StatusOr<QuantizedWeight> ReadPacked(const std::string& module) const;
};

// An output format, opened for one source model.
class Format {
 public:
  virtual ~Format() = default;

  virtual std::vector<std::string> Warnings() const { return {}; }

  // Narrows a layer's options to the grids that the format holds exactly, or refuses the layer.
  virtual absl::Status Restrict(const Linear& layer, SolverOptions& options) const = 0;
  virtual Storage StorageOf(const PackedLayer& layer) const = 0;
  // What a weight that the solver does not see is stored as.
  virtual std::string TypeOfUnsolved(const std::string& /*tensor*/) const { return "float"; }

  // What its runtimes can load for a layer of this width, with the smallest first. A `group_size`
  // of 0 leaves the groups open.
  virtual std::vector<LayerChoice> Candidates(int64_t inputs, int64_t group_size) const = 0;
  // At least the size of the files that will hold the weights, and at most a little more.
  virtual int64_t WeightFileBytes(const Layout& layout) const = 0;
  // A layer's data starts at a multiple of this.
  virtual int64_t Alignment() const { return 1; }

  // Of all that Write makes.
  virtual int64_t OutputBytes(const Layout& layout) const = 0;
  virtual absl::Status Write(const Layout& layout, const QuantizedModel& quantized,
                             const std::filesystem::path& folder) const = 0;

  // After Restrict: moves to the grid of the layer's type, where that gives a better model.
  virtual void Refine(const Linear& /*layer*/, SolverOptions& /*options*/) const {}
  // Whether its runtimes fuse the layers that read one input, so that those need one setting.
  virtual bool FusesLayers() const { return true; }
  // Whether the embeddings and the head are quantized like any other layer, and stay tied.
  virtual bool QuantizesEmbeddings() const { return false; }
  // False for a layer that the format must have in float, whatever the recipe says.
  virtual bool Solves(const Linear& /*layer*/) const { return true; }
  // Refuses a layout whose layers each fit, but not together.
  virtual absl::Status Check(const Layout& /*layout*/) const { return absl::OkStatus(); }
};

// Refuses a model that the format cannot hold. Reads no tensor.
using FormatOpener = absl::StatusOr<std::unique_ptr<Format>>(const Checkpoint& source,
                                                             const Model& model);
FormatOpener OpenCompressedTensors;
FormatOpener OpenGguf;
FormatOpener OpenMlx;

// Every width of code from 2 to 8 bits, in `group_size` or else in each usual group that fits.
std::vector<LayerChoice> WholeBitCandidates(Grid grid, int64_t inputs, int64_t group_size);

// Format::WeightFileBytes, for a format that writes safetensors.
int64_t SafetensorsBytes(const Format& format, const Checkpoint& source, const Layout& layout);

// The name of a model's folder or, for a snapshot in the Hub's cache, of its repository.
std::string ModelName(const Checkpoint& source);

// The source's config with the `quantization_config` that describes the layout.
Json CompressedTensorsConfig(Json source, const Layout& layout);

}  // namespace beacon

#endif  // BEACON_CLIENT_EXPORT_FORMAT_H_
