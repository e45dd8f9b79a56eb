#include "client/pipeline/quantize_model.h"

#include <absl/cleanup/cleanup.h>
#include <absl/time/clock.h>
#include <c10/util/accumulate.h>

#include <algorithm>
#include <limits>
#include <utility>

#include "client/checkpoint/codes.h"
#include "client/export/files.h"
#include "client/export/staging.h"
#include "client/pipeline/block_loop.h"
#include "client/pipeline/estimate.h"
#include "client/pipeline/held_out.h"
#include "client/pipeline/journal.h"
#include "client/pipeline/recipe.h"
#include "client/pipeline/run_data.h"
#include "client/pipeline/sensitivity.h"
#include "client/tune/tune.h"
#include "common/method.h"
#include "common/runtime.h"
#include "common/status.h"

namespace beacon {
namespace {

namespace fs = std::filesystem;

// A tied head counts once, as embeddings.
int64_t CountWeights(const Plan& plan) {
  const std::optional<TiedCopy> copy = plan.FindTiedCopy();
  int64_t weights = 0;
  for (const auto& [name, info] : plan.source.tensors()) {
    if (!copy || name != copy->head) weights += c10::multiply_integers(info.shape);
  }
  return weights;
}

// One attempt at a plan, from the first look at the data to the published output.
class Run {
 public:
  Run(Plan plan, const Client& client, const RunOptions& options, Staging& staging)
      : plan_(std::move(plan)), client_(client), options_(options), staging_(staging) {}

  absl::StatusOr<Report> Execute();

 private:
  absl::Status LoadData();
  absl::Status CheckDisk() const;
  absl::Status MeetTarget(Journal& journal);
  absl::Status Calibrate(Journal& journal);
  // Moved codes go into `quantized`, and the other changes are returned.
  absl::StatusOr<TensorMap> TuneModel(Checkpoint& quantized);
  absl::Status Check(const Checkpoint& quantized);
  absl::Status Write(const QuantizedModel& quantized);

  double Seconds() const { return earlier_seconds_ + absl::ToDoubleSeconds(absl::Now() - start_); }
  void Say(const std::string& text) const {
    if (options_.on_message) options_.on_message(text);
  }
  void Warn(const std::string& text) {
    report_.warnings.push_back(text);
    Say("warning: " + text);
  }
  void Show(Progress progress) const {
    progress.layers = layers_;
    if (options_.on_progress) options_.on_progress(progress);
  }

  Plan plan_;  // A size target replaces it, once the model has been measured.
  const Client& client_;
  const RunOptions& options_;
  Staging& staging_;
  const int64_t layers_ = std::ssize(plan_.layout.packed);
  Estimate estimate_ = EstimateRun(plan_, options_.memory_budget_bytes);
  const absl::Time start_ = absl::Now();
  double earlier_seconds_ = 0;
  RunData data_;
  Report report_;
};

absl::Status Run::LoadData() {
  if (options_.restart) RemoveKeptData(staging_.work());
  if (WindowsToSample(plan_, options_) > 0 && !HasSampledText(staging_.work())) {
    RETURN_IF_ERROR(CheckDisk());
  }
  ASSIGN_OR_RETURN(data_, LoadRunData(plan_, options_, staging_.work()));
  const Samples& samples = *data_.calibration;
  const bool is_text = plan_.model.modality == Modality::kText;
  const int64_t tokens = is_text ? samples.tokens() : plan_.model.max_tokens;
  report_.samples = samples.size();
  report_.tokens = samples.size() * tokens;
  report_.sources = data_.sources;
  report_.sampling_seconds = data_.sampling_seconds;
  for (const std::string& source : data_.sources) Say(source);
  for (const std::string& warning : data_.warnings) Warn(warning);
  if (samples.size() == 0) return absl::OkStatus();
  Say(absl::StrCat("calibrating on ", samples.size(), " of ", samples.available(),
                   is_text ? " windows" : " images", " of ", tokens, " tokens"));

  const Linear widest = std::ranges::max(plan_.layout.packed, {}, [](const PackedLayer& layer) {
                          return layer.linear.inputs;
                        }).linear;
  if (report_.tokens < widest.inputs) {
    Warn(absl::StrCat("calibration has ", report_.tokens, " rows, fewer than the ", widest.inputs,
                      " inputs of ", widest.name, "; more data gives a better model"));
  }
  return absl::OkStatus();
}

// Refuses only what is sure to fail, as the estimate may count samples that the data lacks.
absl::Status Run::CheckDisk() const {
  const auto available = fs::space(staging_.work()).available;
  if (std::cmp_greater_equal(available, 2 * estimate_.output_bytes)) return absl::OkStatus();
  return absl::ResourceExhaustedError(absl::StrCat(
      "not enough disk space in ", staging_.output().parent_path().string(), ": the run needs ",
      FormatBytes(estimate_.disk_bytes), ", and ", FormatBytes(available), " is free"));
}

absl::Status Run::MeetTarget(Journal& journal) {
  if (plan_.recipe.target_size == 0) return absl::OkStatus();
  if (data_.calibration->size() == 0) {
    Warn("with no data to measure the layers on, --target-size treats them all alike");
    return absl::OkStatus();
  }
  if (journal.choices().empty()) {
    const auto progress = [&](int64_t done, int64_t total) {
      Show({"measuring", "", static_cast<double>(done) / total});
    };
    ASSIGN_OR_RETURN(const auto sensitivities,
                     MeasureSensitivities(plan_, *data_.calibration,
                                          {options_.device, options_.memory_budget_bytes,
                                           staging_.work() / "spill", progress, options_.stop}));
    ASSIGN_OR_RETURN(Choices choices, MakeChoices(plan_, sensitivities, client_, options_.stop));
    journal.set_choices(std::move(choices));
  }
  Recipe recipe = plan_.recipe;
  recipe.choices = journal.choices();
  ASSIGN_OR_RETURN(plan_, PlanFor(*plan_.original, std::move(recipe)));
  for (const std::string& note : plan_.notes) {
    if (std::ranges::count(report_.warnings, note) == 0) Warn(note);
  }
  estimate_ = EstimateRun(plan_, options_.memory_budget_bytes);
  return absl::OkStatus();
}

absl::Status Run::Calibrate(Journal& journal) {
  if (journal.blocks() == 0) {
    RETURN_IF_ERROR(CheckDisk());
  } else {
    Say(absl::StrCat("resuming after ", plan_.model.blocks.at(journal.blocks() - 1).name, ": ",
                     journal.layers().size(), " of ", layers_, " layers are done"));
  }
  return QuantizeBlocks(plan_, *data_.calibration, client_, options_, journal,
                        [this] { return Seconds(); });
}

absl::StatusOr<TensorMap> Run::TuneModel(Checkpoint& quantized) {
  if (plan_.recipe.tune_epochs == 0) return TensorMap();
  const double start = Seconds();
  const TuneOptions options{.epochs = plan_.recipe.tune_epochs,
                            .scales_and_biases = TraitsOf(plan_.recipe.solver.method).serves_model,
                            .moves_codes = plan_.recipe.tune_codes.value_or(false),
                            .class_token_weight = kClassTokenWeight,
                            .only_trained = data_.only_trained_in_tuning,
                            .folder = staging_.work() / "tuning",
                            .memory_budget_bytes = options_.memory_budget_bytes,
                            .device = options_.device,
                            .progress =
                                [&](int64_t done, int64_t total) {
                                  Show({"tuning", "", static_cast<double>(done) / total, layers_});
                                },
                            .stop_token = options_.stop};
  ASSIGN_OR_RETURN(TuneResult result,
                   Tune(plan_.model, plan_.source, quantized, *data_.tuning, options));
  earlier_seconds_ += result.earlier_seconds;
  report_.tuning = {.trained_samples = result.trained_samples,
                    .held_out_samples = result.held_out_samples,
                    .kl_before = result.kl_before,
                    .kl_after = result.kl_after,
                    .kept = result.kl_after < result.kl_before,
                    .seconds = Seconds() - start,
                    .moved_codes = result.moved_share};
  if (result.moved) quantized = *std::move(result.moved);
  if (!report_.tuning.kept) Warn("tuning did not lower the held-out KL, so it was left out");
  return std::move(result.tensors);
}

// The model is worth having even if it cannot be scored.
absl::Status Run::Check(const Checkpoint& quantized) {
  if (data_.held_out == nullptr) return absl::OkStatus();
  const auto progress = [&](int64_t done, int64_t total) {
    Show({"checking", "", static_cast<double>(done) / total, layers_});
  };
  const absl::StatusOr<HeldOutReport> check =
      CheckHeldOut(plan_, quantized, *data_.held_out, data_.held_out_source,
                   {.device = options_.device, .progress = progress, .stop_token = options_.stop});
  if (absl::IsCancelled(check.status())) return check.status();
  if (!check.ok()) Warn(absl::StrCat("the held-out check failed: ", check.status().message()));
  report_.held_out = check.value_or(HeldOutReport());
  return absl::OkStatus();
}

absl::Status Run::Write(const QuantizedModel& quantized) {
  Layout layout = plan_.layout;
  if (const auto copy = plan_.FindTiedCopy(); copy && quantized.blocks.Has(copy->head)) {
    layout.kept.push_back(copy->head);
  }
  const fs::path folder = staging_.NewResult();
  RETURN_IF_ERROR(plan_.format->Write(layout, quantized, folder));

  for (const fs::directory_entry& entry : fs::directory_iterator(folder)) {
    if (HoldsWeights(entry.path())) report_.bytes_after += entry.file_size();
  }
  report_.beacon_version = Version();
  report_.model = ModelName(plan_.source);
  report_.family = plan_.model.family;
  report_.options = ToJson(plan_.recipe);
  report_.bytes_before = estimate_.weights_bytes_before;
  report_.bits_per_weight = estimate_.bits_per_weight;
  report_.file_bits_per_weight = 8.0 * report_.bytes_after / CountWeights(plan_);
  report_.float_layers = plan_.layout.float_layers;
  report_.seconds = Seconds();
  RETURN_IF_ERROR(WriteFile(folder / "report.html", ToHtml(report_)));
  RETURN_IF_ERROR(WriteJson(folder / "report.json", ToJson(report_)));
  return staging_.Publish(options_.overwrite);
}

absl::StatusOr<Report> Run::Execute() {
  absl::Status replaceable = staging_.CheckReplaceable(options_.overwrite);
  if (!staging_.inherited()) RETURN_IF_ERROR(replaceable);
  for (const std::string& warning : plan_.format->Warnings()) Warn(warning);
  for (const std::string& note : plan_.source.notes()) Say(note);
  for (const std::string& note : plan_.notes) Warn(note);
  RETURN_IF_ERROR(LoadData());
  ASSIGN_OR_RETURN(
      const Json fingerprint,
      Fingerprint(plan_, {data_.calibration.get(), data_.tuning.get()}, options_.stop));
  report_.fingerprint = Digest(fingerprint);
  if (!replaceable.ok()) {
    // This very run may have been killed between publishing its output and clearing up.
    absl::StatusOr<Report> published = ReadReport(staging_.output() / "report.json");
    if (!published.ok() || published->fingerprint != report_.fingerprint) return replaceable;
    staging_.Remove();
    return published;
  }

  ASSIGN_OR_RETURN(Journal journal, Journal::Open(staging_.work(), fingerprint, options_.restart));
  earlier_seconds_ = std::max(journal.seconds(), data_.earlier_sampling_seconds);
  // With no layer done there is nothing worth guarding against the next, corrected command.
  const absl::Cleanup on_leaving = [&] {
    if (journal.layers().empty() && HasSampledText(staging_.work())) {
      RemoveAllButKeptData(staging_.work());
      Say("the sampled text is saved in " + staging_.work().parent_path().string());
    } else if (journal.layers().empty()) {
      staging_.Remove();
    } else if (fs::exists(staging_.work())) {
      Say(absl::StrCat(journal.layers().size(), " of ", layers_, " layers are saved in ",
                       staging_.work().parent_path().string(),
                       "; the same command goes on from there"));
    }
  };
  RETURN_IF_ERROR(MeetTarget(journal));
  RETURN_IF_ERROR(Calibrate(journal));
  report_.layers = journal.layers();
  ReleaseFreeMemory();

  ASSIGN_OR_RETURN(Checkpoint quantized, journal.OpenModel(plan_));
  ASSIGN_OR_RETURN(const TensorMap tuned, TuneModel(quantized));
  RETURN_IF_ERROR(Check(ExpandCodes(quantized.WithValues(tuned), plan_.source)));
  RETURN_IF_ERROR(Write({quantized, tuned, options_.stop}));
  return report_;
}

}  // namespace

absl::StatusOr<std::unique_ptr<Samples>> LoadSamples(const Model& model, const fs::path& model_dir,
                                                     const fs::path& data, int64_t count,
                                                     int64_t sequence_length, bool want_labels,
                                                     const std::string& text_column) {
  if (model.modality == Modality::kImage)
    return LoadImageSamples(data, model_dir, {count, want_labels});
  RETURN_IF_ERROR(CheckSequenceLength(model, sequence_length));
  return LoadTextSamples(data, model_dir, {count, sequence_length, model.classes, text_column});
}

absl::StatusOr<Report> QuantizeModel(const Plan& plan, const Client& client,
                                     const RunOptions& options) {
  if (options.ranks != nullptr) RETURN_IF_ERROR(CheckSharable(plan));
  return CatchExceptions([&]() -> absl::StatusOr<Report> {
    // A pipe has no place that the output could overlap.
    std::vector<fs::path> inputs = SourcesOf(options);
    std::erase_if(inputs, [](const fs::path& path) {
      std::error_code nowhere;
      return fs::canonical(path, nowhere).empty();
    });
    ASSIGN_OR_RETURN(const auto staging,
                     Staging::Open(options.output, plan.source.folder(), inputs));
    const absl::Cleanup remove_if_unused = [&] {
      std::error_code gone;
      if (fs::is_empty(staging->work(), gone)) staging->Remove();
    };
    // An unfinished run goes on under the recipe that began it.
    if (const int revision = Journal::RevisionIn(staging->work());
        !options.restart && revision < plan.recipe.revision) {
      ASSIGN_OR_RETURN(const Plan earlier,
                       PlanFor(*plan.original, RecipeOfRevision(plan.recipe, revision)));
      return Run(earlier, client, options, *staging).Execute();
    }
    return Run(plan, client, options, *staging).Execute();
  });
}

}  // namespace beacon
