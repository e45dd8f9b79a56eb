#ifndef BEACON_CLIENT_CHECKPOINT_TENSOR_NAMES_H_
#define BEACON_CLIENT_CHECKPOINT_TENSOR_NAMES_H_

#include <string>

namespace beacon {

// The module that holds a tensor or another module: its name without the last part, such as
// ".weight".
inline std::string ModuleOf(const std::string& name) { return name.substr(0, name.rfind('.')); }

}  // namespace beacon

#endif  // BEACON_CLIENT_CHECKPOINT_TENSOR_NAMES_H_
