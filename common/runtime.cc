#include "common/runtime.h"

namespace beacon {

std::string Version() { return BEACON_VERSION; }

}  // namespace beacon
