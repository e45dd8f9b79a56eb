#ifndef BEACON_COMMON_METHOD_H_
#define BEACON_COMMON_METHOD_H_

#include <span>

#include "common/options.h"

namespace beacon {

// All that the client, the solver and the memory estimates need to know of a method.
struct MethodTraits {
  Method method;
  const char* name;
  // Defaults for the options of these names.
  double damping = 0;
  double error_correction = 0;

  bool needs_calibration = true;
  // It takes groups of scales, and every grid.
  bool takes_groups = false;
  // It rounds with error feedback, and so needs the factors of the Gram matrix.
  bool feeds_back = false;
  // It ends with Beacon's sweeps on the damped Gram matrix.
  bool sweeps = false;
  // It corrects errors in the paper's greedy pass, which reads the square cross matrix.
  bool needs_square_cross = false;
  // It goes past a layer's least error for the model's sake: it matches each channel's length,
  // centres the inputs of layers with a bias, and weighs class tokens more.
  bool serves_model = false;
  // The [N, T] matrices that a tile holds at its peak.
  int tile_matrices = 14;
  // Its cost, in products of the weight with the Gram matrix.
  double products = 3;
};

std::span<const MethodTraits> AllMethods();
const MethodTraits& TraitsOf(Method method);

}  // namespace beacon

#endif  // BEACON_COMMON_METHOD_H_
