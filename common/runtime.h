#ifndef BEACON_COMMON_RUNTIME_H_
#define BEACON_COMMON_RUNTIME_H_

#include <string>

namespace beacon {

std::string Version();

}  // namespace beacon

#endif  // BEACON_COMMON_RUNTIME_H_
