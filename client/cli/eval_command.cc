#include <absl/strings/str_format.h>

#include <algorithm>
#include <memory>
#include <optional>

#include "client/cli/command.h"
#include "client/cli/flags.h"
#include "client/evaluate/evaluate.h"
#include "client/export/stored/stored_model.h"
#include "client/pipeline/quantize_model.h"
#include "common/runtime.h"
#include "common/status.h"

namespace beacon {
namespace {

constexpr int64_t kDefaultWindows = 20;
constexpr int64_t kDefaultWindowTokens = 512;

struct Flags {
  std::filesystem::path model;
  std::filesystem::path data;
  std::optional<std::filesystem::path> reference;
  std::string text_column;
  int64_t samples = 0;
  int64_t sequence_length = 0;
  std::string device = "auto";
  int threads = 0;
  bool json = false;
};

void Print(const Evaluation& result, bool as_json) {
  Json json = Json::object();
  const auto add = [&](const std::string& key, const char* label, const char* unit,
                       std::optional<double> Scores::* field) {
    const std::optional<double>& score = result.model.*field;
    const std::optional<double>& reference = result.reference.*field;
    if (!score) return;
    json[key] = *score;
    if (reference) json["reference_" + key] = *reference;
    if (as_json) return;
    absl::PrintF("%-12s%.2f%s%s\n", label, *score, unit,
                 reference ? absl::StrFormat(" (reference: %.2f%s)", *reference, unit) : "");
  };
  add("perplexity", "Perplexity:", "", &Scores::perplexity);
  add("top1", "Top-1:", "%", &Scores::top1);
  add("top5", "Top-5:", "%", &Scores::top5);
  if (result.kl) json["kl"] = *result.kl;
  json["samples"] = result.samples;
  if (as_json) {
    absl::PrintF("%s\n", json.dump());
    return;
  }
  if (result.kl) absl::PrintF("%-12s%.4f\n", "KL:", *result.kl);
  absl::PrintF("%-12s%d\n", "Samples:", result.samples);
}

absl::StatusOr<std::unique_ptr<Samples>> LoadData(const Flags& flags, const StoredModel& stored,
                                                  const std::optional<StoredModel>& reference) {
  ASSIGN_OR_RETURN(const Model model, DescribeModel(stored.checkpoint));
  const bool is_text = model.modality == Modality::kText;
  const int64_t count = flags.samples == 0 && is_text ? kDefaultWindows : flags.samples;
  const int64_t length = flags.sequence_length != 0
                             ? flags.sequence_length
                             : std::min(kDefaultWindowTokens, model.max_tokens);
  // A GGUF file keeps only most of a tokenizer. With the reference's, files and folders of one
  // model are scored on the same tokens.
  const bool borrows = stored.scratch && reference &&
                       std::filesystem::exists(reference->checkpoint.folder() / "tokenizer.json");
  const StoredModel& owner = borrows ? *reference : stored;
  auto samples = LoadSamples(model, owner.checkpoint.folder(), flags.data, count, length,
                             /*want_labels=*/true, flags.text_column);
  if (samples.ok() || owner.tokenizer.ok()) return samples;
  return Invalid(owner.tokenizer.message(), "; pass --reference with the original model's folder");
}

absl::Status Eval(const Flags& flags, const std::stop_token& stop) {
  InitRuntime(flags.threads);
  Console console;
  ASSIGN_OR_RETURN(const c10::Device device, UseDevice(flags.device, console));
  ASSIGN_OR_RETURN(const StoredModel stored, OpenStoredModel(flags.model));
  std::optional<StoredModel> reference;
  if (flags.reference) {
    ASSIGN_OR_RETURN(reference, OpenStoredModel(*flags.reference));
  }
  ASSIGN_OR_RETURN(const auto samples, LoadData(flags, stored, reference));
  if (samples->tokens() == 0 && samples->labels().empty() && !reference) {
    return Invalid(flags.data.string(), " has no labels, so there is nothing to measure; add ",
                   "labels.txt or class folders, or pass --reference");
  }

  for (const std::string& source : samples->sources()) console.Say(source);
  for (const std::string& warning : samples->warnings()) console.Say("warning: " + warning);
  const auto progress = [&](int64_t done, int64_t total) {
    console.Show("evaluating", "", static_cast<double>(done) / total);
  };
  ASSIGN_OR_RETURN(
      const Evaluation result,
      Evaluate(stored.checkpoint, reference ? &reference->checkpoint : nullptr, *samples,
               {.device = device, .progress = progress, .stop_token = stop}));
  console.Clear();
  Print(result, flags.json);
  return absl::OkStatus();
}

}  // namespace

Command DefineEval(CLI::App& app) {
  const auto flags = std::make_shared<Flags>();
  app.add_option("MODEL", flags->model,
                 "A float, compressed-tensors or MLX folder, or a .gguf file")
      ->required()
      ->type_name("");
  app.add_option("--data", flags->data,
                 "Text, JSON, CSV, Parquet or Arrow; or a folder of them or of images")
      ->required()
      ->type_name("PATH");
  app.add_option("--text-column", flags->text_column, "The key or column that holds the text")
      ->type_name("NAME");
  app.add_option("--reference", flags->reference, "Also give the KL from this model")
      ->type_name("MODEL");
  AddCount(app, "--samples", flags->samples, 1, kMaxSamples, "Default: 20 windows, or all images");
  AddCount(app, "--sequence-length", flags->sequence_length, 2, 1 << 30,
           "Tokens in a window (default 512)");
  app.add_flag("--json", flags->json, "Print one JSON object");
  AddDeviceFlag(app, flags->device);
  AddThreadsFlag(app, flags->threads);
  app.footer(
      "Examples:\n"
      "  beacon eval llama-3bit --data held-out.txt --reference llama\n"
      "  beacon eval llama-Q4_K_M.gguf --data held-out.txt --reference llama\n"
      "  beacon eval deit-2bit --data validation-images --json");
  return [flags](const std::stop_token& stop) { return Eval(*flags, stop); };
}

}  // namespace beacon
