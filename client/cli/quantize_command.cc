#include <absl/strings/str_format.h>

#include <iostream>
#include <memory>

#include "client/cli/command.h"
#include "client/cli/dry_run.h"
#include "client/cli/flags.h"
#include "client/cli/rank_flags.h"
#include "client/cli/recipe_flags.h"
#include "client/cli/run_metrics.h"
#include "client/pipeline/block_loop.h"
#include "client/pipeline/device.h"
#include "client/pipeline/quantize_model.h"
#include "common/products/products.h"
#include "common/runtime.h"
#include "common/status.h"

namespace beacon {
namespace {

struct Flags {
  std::filesystem::path model;
  Recipe recipe;
  RunOptions run;
  Service service;
  RankLauncher ranks;
  std::string device = "auto";
  std::string forward_type = "auto";
  std::optional<int64_t> memory_budget_bytes;
  std::string metrics_listen;
  bool dry_run = false;
};

void PrintSummary(const Report& report, const std::filesystem::path& output) {
  double error = 0;
  double rtn_error = 0;
  for (const LayerReport& layer : report.layers) {
    error += 100 * layer.error / report.layers.size();
    rtn_error += 100 * layer.rtn_error / report.layers.size();
  }
  absl::PrintF("Quantized %d layers in %s.\n", report.layers.size(), FormatSeconds(report.seconds));
  absl::PrintF("  Size:    %s -> %s (%.2f bits per weight; %.2f in the quantized layers)\n",
               FormatBytes(report.bytes_before), FormatBytes(report.bytes_after),
               report.file_bits_per_weight, report.bits_per_weight);
  if (report.samples > 0) {
    absl::PrintF("  Error:   %.3g%% of a layer's output on average (round-to-nearest: %.3g%%)\n",
                 error, rtn_error);
  }
  if (const HeldOutReport& check = report.held_out; check.samples > 0) {
    absl::PrintF("  KL:      %.3g from the float model, on %d unseen tokens of %s\n", check.kl,
                 check.tokens, check.source);
  }
  if (report.tuning.kept) {
    absl::PrintF("  Tuning:  held-out KL %.3g -> %.3g\n", report.tuning.kl_before,
                 report.tuning.kl_after);
  }
  absl::PrintF("  Model:   %s\n", Printable(output));
  const size_t warnings = AllWarnings(report).size();
  absl::PrintF("  Report:  %s%s\n", Printable(output / "report.html"),
               warnings == 0 ? "" : absl::StrCat(" (warnings: ", warnings, ")"));
}

// Ranks on one machine divide its CPUs and its memory.
void ShareTheMachine(Flags& flags) {
  const int ranks = flags.ranks.OnThisMachine();
  int& threads = flags.service.embedded.threads;
  if (threads == 0 && ranks > 1) threads = std::max(AvailableCpus() / ranks, 1);
  flags.run.memory_budget_bytes =
      flags.memory_budget_bytes.value_or(MemoryLimitBytes() / 4 / ranks);
}

absl::Status ChooseDevices(Flags& flags, Plan& plan, Console& console) {
  ASSIGN_OR_RETURN(flags.run.device, UseDevice(flags.device, console, flags.ranks.rank()));
  const c10::Device device = flags.run.device;
  plan.recipe.forward_type = flags.forward_type == "auto"       ? FastForwardType(plan, device)
                             : flags.forward_type == "bfloat16" ? at::kBFloat16
                             : flags.forward_type == "float16"  ? at::kHalf
                                                                : at::kFloat;
  if (flags.forward_type == "int16" && !(device.is_cpu() && kernels::HasRoughProducts())) {
    return Invalid("--forward-type int16 needs --device cpu, and a processor with AVX2");
  }
  plan.recipe.integer_products =
      flags.forward_type == "int16" ||
      (flags.forward_type == "auto" && device.is_cpu() && kernels::RoughProductsAreFaster());
  EmbeddedOptions& embedded = flags.service.embedded;
  if (device.is_cpu()) return absl::OkStatus();
  embedded.gpu_memory_fraction = kSharedGpuFraction;
  if (flags.ranks.OnThisMachine() > 1 && embedded.devices == "auto")
    embedded.devices = device.str();
  return absl::OkStatus();
}

std::string DescribeDevices(const Flags& flags, const Plan& plan, const Client& client) {
  std::string solvers = flags.service.remote.targets;
  if (solvers.empty()) {
    const auto replicas = client.GetServerInfo();
    for (const auto& device : replicas.at(0).answer.value_or(ServerInfo()).devices) {
      absl::StrAppend(&solvers, solvers.empty() ? "" : ", ", device.name);
    }
  }
  const int ranks = flags.run.ranks ? flags.run.ranks->count() : 1;
  return absl::StrCat("the model runs on ", flags.run.device.str(), " in ",
                      ToJson(plan.recipe).at("forward_type").get<std::string>(),
                      ranks > 1 ? absl::StrCat(", in ", ranks, " ranks") : "",
                      "; layers are solved on ", solvers);
}

absl::Status Quantize(Flags& flags, const std::stop_token& stop) {
  ShareTheMachine(flags);
  InitRuntime(flags.service.embedded.threads);
  ASSIGN_OR_RETURN(Plan plan, MakePlan(flags.model, flags.recipe));
  RunOptions& run = flags.run;
  if (flags.dry_run) {
    PrintDryRun(plan, run, flags.service.remote.targets.empty());
    return absl::OkStatus();
  }
  Console console;
  ASSIGN_OR_RETURN(run.ranks, flags.ranks.Join());
  RETURN_IF_ERROR(ChooseDevices(flags, plan, console));
  run.stop = stop;
  if (flags.ranks.rank() > 0) {
    ASSIGN_OR_RETURN(const Client client, flags.service.Open(console));
    return FollowLeader(plan, client, run);
  }

  std::unique_ptr<RunMetrics> metrics;
  if (!flags.metrics_listen.empty()) {
    ASSIGN_OR_RETURN(metrics, RunMetrics::Listen(flags.metrics_listen));
    console.Say(absl::StrCat("metrics are served on port ", metrics->port()));
  }
  ASSIGN_OR_RETURN(const Client client, flags.service.Open(console));
  console.Say(DescribeDevices(flags, plan, client));
  run.on_message = [&](const std::string& text) { console.Say(text); };
  run.on_progress = [&](const Progress& progress) {
    console.Show(progress.phase, progress.detail, progress.fraction);
    if (metrics) metrics->Update(progress);
  };
  ASSIGN_OR_RETURN(const Report report, QuantizeModel(plan, client, run));
  console.Clear();
  PrintSummary(report, run.output);
  return absl::OkStatus();
}

}  // namespace

Command DefineQuantize(CLI::App& app) {
  const auto flags = std::make_shared<Flags>();
  RunOptions& run = flags->run;
  Recipe& recipe = flags->recipe;
  app.add_option("MODEL_DIR", flags->model, "A Hugging Face or timm folder")
      ->required()
      ->type_name("");
  const CLI::Option* output =
      app.add_option("-o,--output", run.output, "The folder to make")->type_name("DIR");
  app.add_option("--calibration", run.more_calibration,
                 "Text, JSON, CSV, Parquet or Arrow, or a folder of them or of images. May be "
                 "repeated. Default: a language model writes its own text")
      ->type_name("PATH")
      ->allow_extra_args(false)
      ->check([](const std::string& text) { return text.empty() ? "it is empty" : ""; });
  app.add_option("--text-column", run.text_column, "The key or column that holds the text")
      ->type_name("NAME")
      ->needs("--calibration");
  const std::vector<const CLI::Option*> sizes = AddSizeFlags(app, recipe);
  AddCount(app, "--samples", recipe.samples, 1, kMaxSamples, "Windows or images (default 128)");
  AddCount(app, "--sequence-length", recipe.sequence_length, 1, 1 << 30,
           "Tokens in a window (default 2048, or the model's limit)");
  app.add_flag_callback(
      "--no-held-out-check", [&run] { run.held_out_check = false; },
      "Do not end by measuring the KL on unseen samples");
  app.add_flag("--dry-run", flags->dry_run, "Print the plan and its cost, and stop");
  app.add_flag("--overwrite", run.overwrite, "Replace a model at the output");
  app.add_flag("--restart", run.restart, "Discard an unfinished run instead of resuming it");
  AddParsed(app, "--memory-budget", flags->memory_budget_bytes, ParseBytes,
            "For activations, and for weights while sampling; the rest stay on disk (default: a "
            "quarter of the memory)")
      ->type_name("SIZE");
  AddDeviceFlag(app, flags->device);
  app.add_option(
         "--forward-type", flags->forward_type,
         "Of calibration's forward passes: auto (default), float32, bfloat16, float16 or int16")
      ->check(CLI::IsMember({"auto", "float32", "bfloat16", "float16", "int16"}).description(""))
      ->type_name("NAME");
  AddParsed(app, "--device-budget", run.device_budget_bytes, ParseBytes,
            "For activations on a GPU (default: a third of its free memory)")
      ->type_name("SIZE");
  app.add_option("--metrics-listen", flags->metrics_listen, "Serve progress to Prometheus")
      ->type_name("HOST:PORT");
  AddPlanFlags(app, recipe);
  flags->service.AddFlags(app);
  flags->ranks.AddFlags(app);
  app.final_callback([flags, output, sizes] {
    if (std::ranges::all_of(sizes, &CLI::Option::empty)) {
      throw CLI::RequiredError("One of --bits, --type and --target-size");
    }
    if (output->empty() && !flags->dry_run) throw CLI::RequiredError(output->get_name());
  });
  app.footer(
      "Examples:\n"
      "  beacon quantize llama -o llama-4bit --bits 4\n"
      "  beacon quantize llama -o llama-3bit --bits 3 --calibration chats.jsonl \\\n"
      "      --group-size 64 --layer-bits down_proj=4 --server quantizer:50051\n"
      "  beacon quantize deit -o deit-2bit --bits 2 --calibration images --tune-epochs 2\n"
      "  beacon quantize llama --bits 3 --dry-run\n\n"
      "Without --server the service runs in this process. If a run is interrupted, the\n"
      "same command goes on where it stopped.");
  return [flags](const std::stop_token& stop) { return Quantize(*flags, stop); };
}

}  // namespace beacon
