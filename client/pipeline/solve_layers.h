#ifndef BEACON_CLIENT_PIPELINE_SOLVE_LAYERS_H_
#define BEACON_CLIENT_PIPELINE_SOLVE_LAYERS_H_

#include <absl/status/statusor.h>

#include <vector>

#include "client/pipeline/plan.h"
#include "client/pipeline/report.h"
#include "client/remote/client.h"

namespace beacon {

class Ranks;

// Whether the plan leaves the damping to follow the amount of calibration, and what it then is.
// Error feedback fits the Gram matrix closely, and the fewer rows that has for its width, the more
// of it is chance.
bool DampingFollowsData(const Recipe& recipe);
double DampingFor(int64_t inputs, int64_t rows);

// What the layers that read one input are solved from.
struct InputSums {
  // Only its calibration is set, with a row of `weighted_cross` and `output_norms` for each of the
  // layers' channels in order.
  LayerJob job;
  int64_t rows = 0;
};

struct SolvedLayer {
  size_t index = 0;  // Among the layers given.
  QuantizedWeight weight;
  TensorMap tensors;   // The same, as the journal stores it.
  LayerReport report;  // Of its times, only `solve_seconds` is set.
};

// Solves those of `layers` that the plan quantizes. Layers with equal options travel as one job,
// and the jobs are in flight together. Safe from several threads. With `ranks`, each has a share of
// the channels solved, and all get all.
absl::StatusOr<std::vector<SolvedLayer>> SolveLayers(const Plan& plan, const Client& client,
                                                     const std::vector<Linear>& layers,
                                                     const Weights& weights, const InputSums& sums,
                                                     const CallOptions& call,
                                                     Ranks* ranks = nullptr);

// Rounds a table of embeddings, which reads no input, a few rows at a time.
absl::StatusOr<SolvedLayer> SolveTable(const Plan& plan, const Client& client, const Linear& table,
                                       const CallOptions& call, Ranks* ranks = nullptr);

}  // namespace beacon

#endif  // BEACON_CLIENT_PIPELINE_SOLVE_LAYERS_H_
