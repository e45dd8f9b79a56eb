#ifndef BEACON_CLIENT_PIPELINE_SIZE_TARGET_H_
#define BEACON_CLIENT_PIPELINE_SIZE_TARGET_H_

#include <absl/status/statusor.h>

#include <map>
#include <stop_token>
#include <string>

#include "client/pipeline/plan.h"

// Spends Recipe::target_size where it lowers the KL most.
namespace beacon {

class Client;

using Choices = std::map<std::string, LayerChoice>;

// Both choose anew for the layers that the plan's recipe has choices for, and refuse a target below
// the smallest size. The first knows nothing of the model but its shapes, and serves the dry run.
absl::StatusOr<Choices> GuessChoices(const Plan& plan);
// The second has the server round a few rows of each layer in each of its candidates.
absl::StatusOr<Choices> MakeChoices(const Plan& plan,
                                    const std::map<std::string, double>& sensitivities,
                                    const Client& client, const std::stop_token& stop);

Json ToJson(const Choices& choices);
// Throws if it is not such a list.
Choices ChoicesFromJson(const Json& json);

}  // namespace beacon

#endif  // BEACON_CLIENT_PIPELINE_SIZE_TARGET_H_
