#include "client/pipeline/size_target.h"

#include <ATen/ops/cat.h>

#include <algorithm>
#include <cmath>
#include <functional>
#include <numeric>

#include "client/remote/client.h"
#include "common/runtime.h"
#include "common/status.h"

namespace beacon {
namespace {

// What stands for a unit when its candidates' rounding errors are measured.
constexpr int64_t kSampledLayers = 4;
constexpr int64_t kSampledRows = 32;

// Layers that the runtimes need to have one setting.
struct Unit {
  std::vector<const PackedLayer*> layers;
  std::vector<LayerChoice> candidates;
  std::vector<int64_t> bytes;  // For each candidate, like the next.
  std::vector<double> losses;
  size_t chosen = 0;
};

SolverOptions Apply(const LayerChoice& choice, SolverOptions options) {
  options.levels = choice.levels;
  options.group_size = choice.group_size;
  return choice.grid == Grid::kUniform ? options : WithGrid(options, choice.grid);
}

std::string UnitName(const Plan& plan, const Linear& layer, const std::string& first_of_step) {
  const bool fuses = plan.format->FusesLayers();
  if (layer.expert < 0) return fuses ? first_of_step : layer.name;
  return absl::StrCat("experts ", layer.block, " ", fuses ? -1 : static_cast<int>(layer.role));
}

std::vector<Unit> ListUnits(const Plan& plan) {
  std::map<std::string, std::string> first_of_step;
  for (const Block& block : plan.model.blocks) {
    for (const Step& step : block.steps) {
      for (const Linear& layer : step.layers) first_of_step[layer.name] = step.layers[0].name;
    }
  }
  std::map<std::string, Unit> by_name;
  for (const PackedLayer& layer : plan.layout.packed) {
    const std::string& name = layer.linear.name;
    if (!plan.recipe.choices.contains(name)) continue;
    const std::string& first = first_of_step.emplace(name, name).first->second;
    by_name[UnitName(plan, layer.linear, first)].layers.push_back(&layer);
  }
  std::vector<Unit> units;
  for (auto& [name, unit] : by_name) {
    int64_t inputs = 0;
    for (const PackedLayer* layer : unit.layers) inputs = std::gcd(inputs, layer->linear.inputs);
    unit.candidates = plan.format->Candidates(inputs, plan.recipe.solver.group_size);
    for (const LayerChoice& choice : unit.candidates) {
      int64_t& bytes = unit.bytes.emplace_back();
      for (const PackedLayer* layer : unit.layers) {
        bytes += plan.format->StorageOf({layer->linear, Apply(choice, layer->options)}).bytes;
      }
    }
    units.push_back(std::move(unit));
  }
  return units;
}

// Takes the step that saves the most loss for its bytes, for as long as any fits.
void Spend(int64_t spare_bytes, std::vector<Unit>& units) {
  while (true) {
    Unit* best_unit = nullptr;
    size_t best = 0;
    double best_gain = 0;
    for (Unit& unit : units) {
      for (size_t i = 0; i < unit.candidates.size(); ++i) {
        const int64_t cost = unit.bytes[i] - unit.bytes[unit.chosen];
        const double gain =
            (unit.losses[unit.chosen] - unit.losses[i]) / std::max<int64_t>(cost, 1);
        if (cost <= spare_bytes && gain > best_gain)
          std::tie(best_unit, best, best_gain) = std::tuple(&unit, i, gain);
      }
    }
    if (best_unit == nullptr) return;
    spare_bytes -= best_unit->bytes[best] - best_unit->bytes[best_unit->chosen];
    best_unit->chosen = best;
  }
}

// `find_losses` fills in a unit's.
absl::StatusOr<Choices> Choose(const Plan& plan,
                               const std::function<absl::Status(Unit&)>& find_losses) {
  std::vector<Unit> units = ListUnits(plan);
  int64_t least = plan.format->WeightFileBytes(plan.layout);
  for (const Unit& unit : units) {
    least += unit.bytes[0];
    for (const PackedLayer* layer : unit.layers) {
      const int64_t bytes = plan.format->StorageOf(*layer).bytes;
      // Whatever the padding is now, another type may need the most.
      least += (bytes - 1) % plan.format->Alignment() - bytes;
    }
  }
  if (least > plan.recipe.target_size) {
    return Invalid("--target-size ", FormatBytes(plan.recipe.target_size), " is too small: as ",
                   plan.recipe.format, " this model takes at least ", FormatBytes(least), " (",
                   least, " bytes)");
  }
  for (Unit& unit : units) RETURN_IF_ERROR(find_losses(unit));
  Spend(plan.recipe.target_size - least, units);
  Choices choices;
  for (const Unit& unit : units) {
    for (const PackedLayer* layer : unit.layers) {
      choices[layer->linear.name] = unit.candidates[unit.chosen];
    }
  }
  return choices;
}

absl::StatusOr<at::Tensor> SampleRows(const Plan& plan, const Unit& unit) {
  const int64_t inputs = unit.layers[0]->linear.inputs;
  std::vector<at::Tensor> parts;
  for (const PackedLayer* packed : unit.layers) {
    const Linear& layer = packed->linear;
    if (layer.inputs != inputs || std::ssize(parts) == kSampledLayers) continue;
    ASSIGN_OR_RETURN(const at::Tensor weight, plan.source.Read(layer.WeightName()));
    const int64_t stride = std::max<int64_t>(1, layer.channels / kSampledRows);
    parts.push_back(
        weight.reshape({-1, inputs}).slice(0, 0, layer.channels, stride).to(at::kFloat));
  }
  return at::cat(parts);
}

}  // namespace

absl::StatusOr<Choices> GuessChoices(const Plan& plan) {
  return Choose(plan, [](Unit& unit) {
    int64_t weights = 0;
    for (const PackedLayer* layer : unit.layers) {
      weights += layer->linear.channels * layer->linear.inputs;
    }
    // Each bit quarters the squared error.
    for (const int64_t bytes : unit.bytes) {
      unit.losses.push_back(weights * std::pow(4, -8.0 * bytes / weights));
    }
    return absl::OkStatus();
  });
}

absl::StatusOr<Choices> MakeChoices(const Plan& plan,
                                    const std::map<std::string, double>& sensitivities,
                                    const Client& client, const std::stop_token& stop) {
  // A table that the pass cannot see, or an expert that no token reached, counts as a middling one.
  std::vector<double> known;
  known.reserve(sensitivities.size());
  for (const auto& [name, value] : sensitivities) known.push_back(value);
  std::ranges::sort(known);
  const auto sensitivity = [&](const std::string& name) {
    const auto found = sensitivities.find(name);
    return found != sensitivities.end() ? found->second : known.at(known.size() / 2);
  };
  const auto find_losses = [&](Unit& unit) -> absl::Status {
    double total = 0;
    for (const PackedLayer* layer : unit.layers) total += sensitivity(layer->linear.name);
    LayerJob job{.name = unit.layers[0]->linear.name};
    ASSIGN_OR_RETURN(job.weight, SampleRows(plan, unit));
    for (LayerChoice choice : unit.candidates) {
      // In the uniform grid rtn does not search, so the affine one tells better what a solver gets.
      if (choice.grid == Grid::kUniform && choice.group_size >= 16 && choice.group_size <= 256) {
        choice.grid = Grid::kAffine;
      }
      job.options = Apply(choice, {.method = Method::kRtn});
      ASSIGN_OR_RETURN(const LayerResult result, client.QuantizeLayer(job, {.stop = stop}));
      unit.losses.push_back(total * result.channels.errors.mean().item<double>());
    }
    return absl::OkStatus();
  };
  ASSIGN_OR_RETURN(Choices choices, Choose(plan, find_losses));
  for (auto& [name, choice] : choices) choice.sensitivity = sensitivity(name);
  return choices;
}

Json ToJson(const Choices& choices) {
  Json list = Json::array();
  for (const auto& [name, choice] : choices) {
    list.push_back(Json::array(
        {name, TraitsOf(choice.grid).name, choice.levels, choice.group_size, choice.sensitivity}));
  }
  return list;
}

Choices ChoicesFromJson(const Json& json) {
  Choices choices;
  for (const Json& row : json) {
    choices[row.at(0)] = {ParseGrid(row.at(1)).value(), row.at(2), row.at(3), row.at(4)};
  }
  return choices;
}

}  // namespace beacon
