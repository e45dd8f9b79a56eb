#include "client/pipeline/run_data.h"

#include <algorithm>
#include <utility>

#include "client/data/selection.h"
#include "client/data/text_pool.h"
#include "client/data/token_samples.h"
#include "client/export/files.h"
#include "client/pipeline/held_out.h"
#include "client/pipeline/journal.h"
#include "client/pipeline/run_images.h"
#include "client/sample/prompts.h"
#include "client/tune/tune.h"
#include "common/runtime.h"
#include "common/status.h"

namespace beacon {
namespace {

namespace fs = std::filesystem;

constexpr int kDateVersion = 1;

bool IsKept(const fs::path& file) { return file.filename().string().starts_with(kSampledPrefix); }

std::vector<fs::path> FilesIn(const fs::path& folder) {
  std::error_code missing;
  return {fs::directory_iterator(folder, missing), fs::directory_iterator()};
}

// The first tokens of `count` windows from `first` on, or of as many as there are.
absl::StatusOr<std::unique_ptr<Samples>> Shorten(const Samples& samples, int64_t count,
                                                 int64_t tokens, int64_t first = 0) {
  ASSIGN_OR_RETURN(at::Tensor ids, samples.Range(first, std::min(first + count, samples.size())));
  ids = ids.slice(1, 0, tokens).to(at::kInt).contiguous();
  return data::MakeTokenSamples({.tokens = ids.size(1)},
                                {ids.data_ptr<int32_t>(), ids.data_ptr<int32_t>() + ids.numel()});
}

class Loader {
 public:
  Loader(const Plan& plan, const RunOptions& options, const fs::path& work)
      : plan_(plan), options_(options), work_(work) {}

  absl::StatusOr<RunData> Load() {
    const bool is_text = plan_.model.modality == Modality::kText;
    if (!sources_.empty()) {
      RETURN_IF_ERROR(is_text ? ReadText() : ReadImages(plan_, options_, data_));
    } else if (!is_text && (tunes_ || Calibrates(plan_, options_))) {
      return Invalid("a vision model cannot make its own data; give a folder of images with ",
                     "--calibration, or pass --method rtn without tuning");
    } else {
      RETURN_IF_ERROR(Sample());
    }
    if (tunes_ && data_.tuning->size() < kMinTuneSamples) {
      return Invalid("tuning needs at least ", kMinTuneSamples, " samples, and has ",
                     data_.tuning->size(), "; give more data, or leave out --tune-epochs");
    }
    data_.warnings.insert(data_.warnings.begin(), data_.calibration->warnings().begin(),
                          data_.calibration->warnings().end());
    if (!sources_.empty()) data_.sources = data_.calibration->sources();
    return std::move(data_);
  }

 private:
  // A chat template may print the date, and a run that is resumed on another day must see the same.
  absl::Status ReadText() {
    const fs::path date_file = work_ / absl::StrCat(kSampledPrefix, "date.json");
    const Json date = ReadJson(date_file).value_or(Json());
    const bool has_date = Member(date, "format_version") == kDateVersion &&
                          Member(date, "unix_seconds").is_number_integer();
    const int64_t now = has_date ? date["unix_seconds"].get<int64_t>() : data::CurrentTime();
    const int64_t tuned = tunes_ ? recipe_.tune_samples : 0;
    const bool is_fresh = recipe_.revision > 1;
    const TextOptions text = {
        .count = is_fresh ? recipe_.samples + tuned : std::max(recipe_.samples, tuned),
        .sequence_length = recipe_.sequence_length,
        .vocabulary_size = plan_.model.classes,
        .text_column = options_.text_column,
        .revision = recipe_.revision};
    ASSIGN_OR_RETURN(data::TextPool pool,
                     data::TextPool::Read(sources_, plan_.source.folder(), text,
                                          {.now = now, .stop = options_.stop}));
    if (pool.used_date() && !has_date) {
      RETURN_IF_ERROR(
          WriteJson(date_file, {{"format_version", kDateVersion}, {"unix_seconds", now}}));
    }
    data_.calibration = pool.Take(recipe_.samples);
    if (tunes_ && is_fresh) RETURN_IF_ERROR(TakeFreshText(pool));
    if (tunes_ && !is_fresh) data_.tuning = pool.Take(tuned);
    if (!options_.held_out_check) return absl::OkStatus();
    const HeldOutSize size = SizeHeldOut(plan_, data_.calibration->size(), pool.tokens());
    data_.held_out = pool.TakeUnused(size.count, size.tokens);
    data_.held_out_source = "the calibration data";
    return data_.held_out ? absl::OkStatus() : HoldOutBuiltInText(size);
  }

  // The solver has fitted calibration's windows, so they would teach little and judge wrongly.
  absl::Status TakeFreshText(data::TextPool& pool) {
    std::vector<std::unique_ptr<Samples>> parts;
    if (auto unused = pool.TakeUnused(recipe_.tune_samples, pool.tokens()))
      parts.push_back(std::move(unused));
    if (const int64_t missing = recipe_.tune_samples - (parts.empty() ? 0 : parts[0]->size());
        missing > 0) {
      const std::string note =
          absl::StrCat("the data has too few unused windows, so the model writes ", missing,
                       " of tuning's ", recipe_.tune_samples);
      if (options_.on_message) options_.on_message(note);
      ASSIGN_OR_RETURN(const SampledText text,
                       SampleWindows(plan_, options_, work_, missing, /*seed=*/1));
      data_.sampling_seconds = text.seconds;
      data_.earlier_sampling_seconds = text.seconds_read_back;
      ASSIGN_OR_RETURN(parts.emplace_back(), Shorten(*text.windows, missing, pool.tokens()));
    }
    data_.tuning = data::Join(std::move(parts));
    return absl::OkStatus();
  }

  // Data so scant that all of it is used is where the check matters most.
  absl::Status HoldOutBuiltInText(const HeldOutSize& size) {
    constexpr int64_t kLongest = 256;  // There are some 2,000 tokens of it.
    const int64_t tokens = std::min(size.tokens, kLongest);
    ASSIGN_OR_RETURN(
        const std::vector<int32_t> windows,
        sample::BuiltInWindows(plan_.source.folder(), plan_.model.classes, size.count, tokens));
    if (windows.empty()) return absl::OkStatus();
    data_.held_out = data::MakeTokenSamples({.tokens = tokens}, windows);
    data_.held_out_source = "built-in text";
    return absl::OkStatus();
  }

  absl::Status Sample() {
    const int64_t tokens = plan_.TokensPerSample();
    data_.calibration = data::MakeTokenSamples({.tokens = tokens}, {});
    const int64_t count = WindowsToSample(plan_, options_);
    if (count == 0) return absl::OkStatus();
    if (options_.on_message && !HasSampledText(work_)) {
      options_.on_message("no --calibration is given, so the model writes its own text");
    }
    ASSIGN_OR_RETURN(SampledText text, SampleWindows(plan_, options_, work_, count, /*seed=*/0));
    data_.sampling_seconds = text.seconds;
    data_.earlier_sampling_seconds = text.seconds_read_back;
    if (tunes_) {
      ASSIGN_OR_RETURN(data_.tuning, Shorten(*text.windows, recipe_.tune_samples, tokens,
                                             count - recipe_.tune_samples));
    }
    if (Calibrates(plan_, options_)) {
      ASSIGN_OR_RETURN(data_.calibration, Shorten(*text.windows, recipe_.samples, tokens));
    }
    data_.sources = text.windows->sources();
    data_.warnings = text.windows->warnings();
    if (!options_.held_out_check) return absl::OkStatus();
    const HeldOutSize size = SizeHeldOut(plan_, count, tokens);
    ASSIGN_OR_RETURN(data_.held_out, Shorten(*text.held_out, size.count, size.tokens));
    data_.held_out_source = "the model's own text";
    return absl::OkStatus();
  }

  const Plan& plan_;
  const RunOptions& options_;
  const fs::path& work_;
  const Recipe& recipe_ = plan_.recipe;
  const bool tunes_ = recipe_.tune_epochs > 0;
  const std::vector<fs::path> sources_ = SourcesOf(options_);
  RunData data_;
};

}  // namespace

std::vector<fs::path> SourcesOf(const RunOptions& options) {
  std::vector<fs::path> sources = options.more_calibration;
  if (!options.calibration.empty()) sources.insert(sources.begin(), options.calibration);
  return sources;
}

bool Calibrates(const Plan& plan, const RunOptions& options) {
  return plan.recipe.solver.method != Method::kRtn || !SourcesOf(options).empty();
}

int64_t WindowsToSample(const Plan& plan, const RunOptions& options) {
  if (!SourcesOf(options).empty() || plan.model.modality != Modality::kText) return 0;
  const Recipe& recipe = plan.recipe;
  return (Calibrates(plan, options) ? recipe.samples : 0) +
         (recipe.tune_epochs > 0 ? recipe.tune_samples : 0);
}

SampleOptions SampleOptionsOf(const Plan& plan, const RunOptions& options, int64_t count) {
  return {.count = count,
          .tokens = plan.recipe.sequence_length,
          .device = options.device,
          .budget_bytes =
              options.device.is_cpu() ? options.memory_budget_bytes : options.device_budget_bytes,
          .stop = options.stop};
}

absl::StatusOr<SampledText> SampleWindows(const Plan& plan, const RunOptions& options,
                                          const fs::path& work, int64_t count, uint64_t seed) {
  ASSIGN_OR_RETURN(const Json fingerprint, Fingerprint(plan, {}, options.stop));
  SampleOptions sampling = SampleOptionsOf(plan, options, count);
  sampling.seed = seed;
  sampling.folder = work;
  sampling.model_key = fingerprint.at("model");
  sampling.progress = [&](double fraction) {
    if (!options.on_progress) return;
    options.on_progress({"sampling", "", fraction, 0, std::ssize(plan.layout.packed)});
  };
  // Calibration's text comes before the journal. So a journal without it is of another run, which
  // had better be said before hours of sampling than after.
  sampling.kept_only = seed == 0 && !options.restart && fs::exists(work / "journal.json");
  // A rotated model is the same function, and slower to read.
  ASSIGN_OR_RETURN(const Model model, DescribeModel(*plan.original));
  absl::StatusOr<SampledText> text = SampleText(model, *plan.original, sampling);
  ReleaseFreeMemory();
  if (!sampling.kept_only || !absl::IsNotFound(text.status())) return text;
  return absl::FailedPreconditionError(
      absl::StrCat("cannot go on with the unfinished run in ", work.parent_path().string(),
                   ": it had --calibration, or another model or number of samples; pass --restart "
                   "to discard it"));
}

absl::StatusOr<RunData> LoadRunData(const Plan& plan, const RunOptions& options,
                                    const fs::path& work) {
  return Loader(plan, options, work).Load();
}

bool HasSampledText(const fs::path& work) {
  return std::ranges::any_of(FilesIn(work), [](const fs::path& file) {
    return IsKept(file) && file.extension() == ".safetensors";
  });
}

void RemoveAllButKeptData(const fs::path& work) {
  std::error_code ignored;
  for (const fs::path& file : FilesIn(work)) {
    if (!IsKept(file)) fs::remove_all(file, ignored);
  }
}

void RemoveKeptData(const fs::path& work) {
  for (const fs::path& file : FilesIn(work)) {
    if (IsKept(file)) fs::remove(file);
  }
}

}  // namespace beacon
