#include "client/cli/dry_run.h"

#include <ATen/ops/ones.h>
#include <absl/strings/str_format.h>
#include <absl/strings/str_replace.h>
#include <absl/time/clock.h>

#include <algorithm>
#include <map>
#include <string>
#include <vector>

#include "client/cli/console.h"
#include "client/pipeline/estimate.h"
#include "client/pipeline/held_out.h"
#include "client/pipeline/run_data.h"
#include "client/pipeline/statistics.h"
#include "common/runtime.h"
#include "server/solver/solver.h"

namespace beacon {
namespace {

// Resident in each process: LibTorch's code and buffers, and freed tensors that await reuse.
constexpr int64_t kProgramBytes = int64_t{330} << 20;

double MatrixProductFlopsPerSecond() {
  constexpr int64_t kSize = 768;
  const at::Tensor matrix = at::ones({kSize, kSize});
  absl::Duration best = absl::InfiniteDuration();
  for (int i = 0; i < 8; ++i) {
    const absl::Time start = absl::Now();
    matrix.mm(matrix);
    best = std::min(best, absl::Now() - start);
  }
  return 2.0 * kSize * kSize * kSize / absl::ToDoubleSeconds(best);
}

struct ServerMemory {
  int64_t used = 0;
  int64_t reserved = 0;
};

// For the largest job, on as many CPU workers as this machine has.
ServerMemory EstimateServer(const Plan& plan) {
  const int cpus = AvailableCpus();
  ServerMemory peak;
  for (size_t b = 0; b < plan.blocks.size(); ++b) {
    // The first routed expert stands for all.
    const size_t steps = std::min(plan.blocks[b].size(), CommonSteps(plan.model.blocks[b]) + 2);
    for (size_t s = 0; s < steps; ++s) {
      if (!plan.blocks[b][s]) continue;
      const Step& step = plan.model.blocks[b].steps[s];
      const JobShape shape{.channels = ChannelsOf(step),
                           .inputs = step.layers.front().inputs,
                           .upload_bytes = UploadBytes(plan, step),
                           .has_float_inputs = plan.NeedsFloatStream(),
                           .options = *plan.blocks[b][s]};
      const MemoryEstimate memory = EstimateMemory(shape);
      const int64_t in_tiles = std::min(shape.channels, cpus * TileChannels(shape, c10::kCPU));
      const int64_t tiles = in_tiles * memory.per_channel;
      const bool square_cross =
          shape.has_float_inputs &&
          !SendsWeightedCross(shape.options.method, shape.channels, shape.inputs);
      peak.used = std::max(peak.used, LikelyHostBytes(shape, square_cross) + tiles);
      peak.reserved = std::max(peak.reserved, memory.host + tiles);
    }
  }
  return peak;
}

void PrintLayers(const Plan& plan) {
  static constexpr char kRow[] = "%-44s %12s %5s %6s %6s %7s\n";
  absl::PrintF(kRow, "Layer", "Shape", "Bits", "Group", "Type", "Stored");
  std::vector<std::string> notes = plan.format->Warnings();
  notes.insert(notes.end(), plan.notes.begin(), plan.notes.end());
  if (plan.recipe.target_size > 0) {
    notes.emplace_back(
        "these settings treat all layers alike; the run measures them, and chooses anew");
  }
  notes.insert(notes.end(), plan.source.notes().begin(), plan.source.notes().end());
  // A block's routed experts share a line for each of their layers, as there may be hundreds.
  std::vector<std::string> lines;
  std::map<std::string, int64_t> repeats;
  for (const PackedLayer& layer : plan.layout.packed) {
    const auto& [linear, options] = layer;
    const Storage storage = plan.format->StorageOf(layer);
    const std::string name = absl::StrReplaceAll(
        linear.name, {{absl::StrCat("experts.", linear.expert, "."), "experts.*."}});
    const std::string line = absl::StrFormat(
        kRow, Printable(name), absl::StrCat(linear.channels, "x", linear.inputs),
        BitsName(options.levels), options.group_size > 0 ? absl::StrCat(options.group_size) : "-",
        storage.type,
        absl::StrFormat("%.2f", 8.0 * storage.bytes / (linear.channels * linear.inputs)));
    if (++repeats[line] == 1) lines.push_back(line);
    if (storage.warning.empty()) continue;
    const std::string note = "some layers are " + storage.warning;
    if (std::ranges::count(notes, note) == 0) notes.push_back(note);
  }
  for (const std::string& line : lines) {
    absl::PrintF("%s%s\n", line.substr(0, line.size() - 1),
                 repeats[line] > 1 ? absl::StrCat("  (", repeats[line], " experts)") : "");
  }
  for (const std::string& name : plan.layout.float_layers) {
    absl::PrintF(kRow, Printable(name), "-", "-", "-",
                 plan.format->TypeOfUnsolved(name + ".weight"), "-");
  }
  for (const std::string& note : notes) absl::PrintF("Note: %s\n", note);
}

}  // namespace

void PrintDryRun(const Plan& plan, const RunOptions& options, bool embedded) {
  PrintLayers(plan);
  const bool calibrates = Calibrates(plan, options);
  Plan run = plan;
  if (!calibrates) run.recipe.samples = 0;
  Estimate cost = EstimateRun(run, options.memory_budget_bytes);
  SamplingCost sampling;
  if (const int64_t windows = WindowsToSample(plan, options); windows > 0) {
    sampling = EstimateSampling(plan.model, SampleOptionsOf(plan, options, windows));
  }
  cost.client_bytes = std::max(cost.client_bytes, sampling.memory_bytes);
  cost.disk_bytes = std::max(cost.disk_bytes, sampling.disk_bytes);
  cost.client_flops += sampling.flops;
  if (calibrates && options.held_out_check) {
    cost.client_flops += SizeHeldOut(plan, plan.recipe.samples, plan.TokensPerSample()).flops;
  }
  const double speed = MatrixProductFlopsPerSecond();
  const ServerMemory server = EstimateServer(plan);
  const auto row = [](const char* label, const std::string& text) {
    absl::PrintF("%-16s%s\n", label, text);
  };
  absl::PrintF("\n");
  row("Model:", absl::StrCat(plan.model.family, ", ", FormatBytes(cost.weights_bytes_before)));
  row("Method:", absl::StrCat(MethodName(plan.recipe.solver.method), " on ",
                              plan.layout.packed.size(), " layers"));
  row("Calibration:", calibrates ? absl::StrCat(plan.recipe.samples, " samples of ",
                                                plan.TokensPerSample(), " tokens")
                                 : "none");
  if (sampling.tokens > 0) {
    row("Sampling:",
        absl::StrCat(sampling.tokens, " tokens of the model's own text, in about ",
                     FormatSeconds(sampling.flops / speed), "; --calibration saves that"));
  }
  if (sampling.reread_bytes > 0) {
    row("", absl::StrCat("It rereads ", FormatBytes(sampling.reread_bytes),
                         " of weights at each step; a larger --memory-budget would hold them"));
  }
  row("Bits a weight:", absl::StrFormat("%.3f in the quantized layers", cost.bits_per_weight));
  row("Output size:",
      absl::StrCat(FormatBytes(cost.output_bytes), " (", cost.output_bytes, " bytes)"));
  if (embedded) {
    const int64_t both = std::max(cost.client_bytes, cost.client_bytes_while_solving + server.used);
    row("Peak memory:", FormatBytes(kProgramBytes + both) + " with the server embedded");
  }
  row("Client memory:", FormatBytes(kProgramBytes + cost.client_bytes));
  row("Server memory:",
      absl::StrCat(FormatBytes(kProgramBytes + server.used), "; its --memory-budget must be above ",
                   FormatBytes(server.reserved)));
  row("Disk:", FormatBytes(cost.disk_bytes) + " beside the output, at the peak");
  const double flops = cost.client_flops + cost.server_flops + cost.tuning_flops;
  row("Time:", absl::StrFormat("about %s on this machine's CPU, %.0f%% of it in the server",
                               FormatSeconds(flops / speed), 100 * cost.server_flops / flops));
}

}  // namespace beacon
