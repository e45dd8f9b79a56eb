#ifndef BEACON_CLIENT_CLI_DRY_RUN_H_
#define BEACON_CLIENT_CLI_DRY_RUN_H_

#include "client/pipeline/quantize_model.h"

namespace beacon {

// Prints a plan's layers, and what it would take in size, memory, disk and time.
void PrintDryRun(const Plan& plan, const RunOptions& options, bool embedded);

}  // namespace beacon

#endif  // BEACON_CLIENT_CLI_DRY_RUN_H_
