#ifndef BEACON_CLIENT_CHECKPOINT_TARGETS_H_
#define BEACON_CLIENT_CHECKPOINT_TARGETS_H_

#include <string>

namespace beacon {

// How a compressed-tensors config names a module. For a routed expert's layer that is a regular
// expression for all experts of its block, as runtimes stack them and transformers looks for one.
std::string TargetOf(const std::string& module);

inline bool IsRoutedExpert(const std::string& module) { return TargetOf(module) != module; }

}  // namespace beacon

#endif  // BEACON_CLIENT_CHECKPOINT_TARGETS_H_
