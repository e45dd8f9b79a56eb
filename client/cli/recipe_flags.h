#ifndef BEACON_CLIENT_CLI_RECIPE_FLAGS_H_
#define BEACON_CLIENT_CLI_RECIPE_FLAGS_H_

#include <CLI/CLI.hpp>
#include <vector>

#include "client/pipeline/plan.h"

namespace beacon {

// The format and the solver's flags. Returns those that set the output's size, of which a command
// needs one.
std::vector<const CLI::Option*> AddSizeFlags(CLI::App& app, Recipe& recipe);
// Which layers are quantized, and what is done before and after.
void AddPlanFlags(CLI::App& app, Recipe& recipe);

}  // namespace beacon

#endif  // BEACON_CLIENT_CLI_RECIPE_FLAGS_H_
