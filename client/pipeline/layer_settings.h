#ifndef BEACON_CLIENT_PIPELINE_LAYER_SETTINGS_H_
#define BEACON_CLIENT_PIPELINE_LAYER_SETTINGS_H_

#include <absl/status/statusor.h>

#include <optional>
#include <string>
#include <vector>

#include "client/export/gguf/mixes.h"
#include "client/pipeline/pattern.h"
#include "client/pipeline/plan.h"
#include "client/pipeline/size_target.h"

namespace beacon {

// Decides how each layer is solved. The user's patterns come first, then a size target's choice,
// then the mix of types, and last the recipe's bits.
class LayerSettings {
 public:
  // The plan has its recipe, model and format, and must outlive this object.
  static absl::StatusOr<LayerSettings> Compile(const Plan& plan);

  const std::optional<gguf::Mix>& mix() const { return mix_; }
  // Whether the embeddings and the head are quantized without being asked for, and stay tied.
  bool QuantizesEmbeddings() const;

  // Nothing if the layer stays in float, which one that is not `included` does unless a pattern
  // gives it bits. Patterns also see the name of the tensor that it is tied to, if it stays tied.
  absl::StatusOr<std::optional<SolverOptions>> For(const Linear& layer, bool included);
  // The layers that a size target has yet to choose for, each with its smallest candidate.
  const Choices& open_choices() const { return open_choices_; }
  // Once every layer has been seen.
  absl::Status CheckPatternsUsed() const;

 private:
  // Gives the layers that a pattern matches a number of levels, or 0 for float.
  struct Rule {
    std::string flag;
    NameMatcher matches;
    int levels = 0;
    bool used = false;
  };

  explicit LayerSettings(const Plan& plan) : plan_(&plan) {}
  std::optional<int> LevelsByPattern(const Linear& layer);

  const Plan* plan_;
  std::vector<Rule> rules_;
  std::optional<gguf::Mix> mix_;
  Choices open_choices_;
};

// The module whose weight a tied head shares.
std::string TiedModule(const Linear& head);

}  // namespace beacon

#endif  // BEACON_CLIENT_PIPELINE_LAYER_SETTINGS_H_
