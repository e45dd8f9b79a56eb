#ifndef BEACON_CLIENT_PIPELINE_RECIPE_H_
#define BEACON_CLIENT_PIPELINE_RECIPE_H_

#include <absl/status/status.h>

#include "client/pipeline/plan.h"

namespace beacon {

// Checks a recipe against a model, and fills in its defaults.
absl::Status ResolveRecipe(const Model& model, Recipe& recipe);

// A resolved recipe as the release of that revision would have had it.
Recipe RecipeOfRevision(Recipe recipe, int revision);

// What the keys that an earlier release's fingerprint lacks would have been.
Json RecipeKeysOfRevision1();

}  // namespace beacon

#endif  // BEACON_CLIENT_PIPELINE_RECIPE_H_
