#include "client/sample/sample.h"

#include <ATen/ops/searchsorted.h>
#include <ATen/ops/tensor.h>
#include <absl/container/flat_hash_set.h>
#include <absl/strings/numbers.h>
#include <absl/time/clock.h>
#include <c10/core/GradMode.h>

#include <algorithm>
#include <array>
#include <numeric>
#include <utility>
#include <vector>

#include "client/checkpoint/safetensors.h"
#include "client/data/token_samples.h"
#include "client/models/mixture.h"
#include "client/sample/prompts.h"
#include "client/sample/stepper.h"
#include "common/status.h"

namespace beacon {
namespace {

namespace fs = std::filesystem;
using sample::Ids;
using sample::Prompts;
using sample::Stepper;

// Of the files of passages. It covers the Layout too, as the files are told apart by their numbers.
constexpr char kFormatVersion[] = "1";

constexpr int64_t kLongestPassage = 256;
constexpr int64_t kLargestBatch = 512;
constexpr int64_t kLeastCacheBytes = int64_t{1} << 30;
// Tables and code repeat up to about a third of themselves.
constexpr double kMostRepeated = 0.5;

// Rough costs on a CPU, in a product's operations: drawing from one logit, streaming one weight or
// one byte of the cache through the processor, and reading and widening one weight.
constexpr double kFlopsPerLogit = 300;
constexpr double kFlopsPerResidentWeight = 25;
constexpr double kFlopsPerCacheByte = 10;
constexpr double kFlopsPerRereadWeight = 100;

int64_t DivideUp(int64_t a, int64_t b) { return (a + b - 1) / b; }

// How the windows are cut into passages, and those into batches. A batch's shape shows in the last
// bits of its logits and so in its text, which is why the budget has no say here.
struct Layout {
  Layout(const Model& model, const SampleOptions& options)
      : per_window(DivideUp(options.tokens, kLongestPassage)),
        length(DivideUp(options.tokens, per_window)),
        used(options.count * per_window),
        held_out(std::clamp<int64_t>(used / 16, 2, 8)) {
    for (const Block& block : model.blocks) row_bytes += StateBytes(block, {.capacity = length});
    // A large model is read once a step, and needs a large batch to make that worth while.
    const int64_t cache_bytes = std::max(kLeastCacheBytes, sample::CountWeights(model));
    const int64_t spare = used / 16 + 1;  // To stand in for those that loop.
    const int64_t rows = used + held_out + spare;
    const int64_t most =
        std::clamp<int64_t>(cache_bytes / std::max<int64_t>(row_bytes, 1), 1, kLargestBatch);
    batches = DivideUp(rows, most);
    batch = DivideUp(rows, batches);
  }

  int64_t per_window;
  int64_t length;  // Of a passage.
  int64_t used;
  int64_t held_out;
  int64_t row_bytes = 0;  // Of the cache.
  int64_t batches = 0;
  int64_t batch = 0;
};

Stepper::Options StepperOptions(const Layout& layout, const SampleOptions& options) {
  const c10::ScalarType dtype = options.device.is_cpu() ? at::kFloat : at::kBFloat16;
  return {{layout.batch, layout.length, dtype, options.device},
          options.budget_bytes,
          options.folder,
          options.stop};
}

// For each row of logits, the token at which its cumulative probability passes its `uniform`.
absl::StatusOr<Ids> Draw(const at::Tensor& logits, const std::vector<float>& uniform) {
  constexpr int64_t kRowsAtOnce = 16;
  const at::Tensor places = at::tensor(uniform).to(logits.device()).unsqueeze(1);
  Ids ids;
  for (int64_t row = 0; row < logits.size(0); row += kRowsAtOnce) {
    const at::Tensor sums = logits.slice(0, row, row + kRowsAtOnce).softmax(1).cumsum_(1);
    const at::Tensor totals = sums.slice(1, -1);
    if (!totals.isfinite().all().item<bool>()) {
      return absl::DataLossError(
          "the model's output holds a NaN or an infinity; check its weights");
    }
    const at::Tensor drawn =
        at::searchsorted(sums, places.slice(0, row, row + kRowsAtOnce) * totals,
                         /*out_int32=*/true, /*right=*/true)
            .clamp_max(logits.size(1) - 1)
            .cpu();
    ids.insert(ids.end(), drawn.data_ptr<int32_t>(), drawn.data_ptr<int32_t>() + drawn.numel());
  }
  return ids;
}

class Writer {
 public:
  Writer(const Model& model, const Checkpoint& checkpoint, const SampleOptions& options)
      : model_(model),
        checkpoint_(checkpoint),
        options_(options),
        layout_(model, options),
        stepper_(model, checkpoint, StepperOptions(layout_, options)) {}

  absl::StatusOr<SampledText> Run() {
    ASSIGN_OR_RETURN(prompts_, Prompts::Load(checkpoint_.folder(), model_.classes, options_.seed,
                                             options_.stop));
    for (int64_t batch = 0; batch < layout_.batches; ++batch) {
      const fs::path file =
          options_.folder / absl::StrCat(kSampledPrefix, options_.model_key, "-", options_.count,
                                         "x", options_.tokens, "-", options_.seed, "-", batch,
                                         ".safetensors");
      const bool is_kept = fs::exists(file);
      if (!is_kept && options_.kept_only) return absl::NotFoundError(file.string() + " is missing");
      if (!is_kept) RETURN_IF_ERROR(WriteBatch(batch, file));
      if (const absl::Status read = ReadBatch(file, is_kept); !read.ok()) {
        return absl::FailedPreconditionError(
            absl::StrCat("cannot use the text that the unfinished run sampled: ", read.message(),
                         "; pass --restart to discard it"));
      }
    }
    Assemble();
    return std::move(result_);
  }

 private:
  // All passages take one token a step. One that is inside a prompt takes the prompt's, and one
  // that has come to a stop goes on with another prompt.
  absl::Status WriteBatch(int64_t batch, const fs::path& file) {
    const absl::Time start = absl::Now();
    RETURN_IF_ERROR(stepper_.Reset());
    std::vector<std::mt19937_64> randoms;
    std::vector<Ids> rows;
    for (int64_t row = batch * layout_.batch; row < (batch + 1) * layout_.batch; ++row) {
      std::seed_seq seeds = {options_.seed, options_.seed >> 32, static_cast<uint64_t>(row)};
      rows.push_back(prompts_.Get(row, randoms.emplace_back(seeds)));
    }
    std::vector<int64_t> inputs(rows.size());
    std::vector<float> uniform(rows.size());
    for (int64_t position = 1; position < layout_.length; ++position) {
      for (size_t i = 0; i < rows.size(); ++i) {
        inputs[i] = rows[i][position - 1];
        uniform[i] = static_cast<float>(randoms[i]() >> 40) / (1 << 24);
      }
      ASSIGN_OR_RETURN(const at::Tensor logits, stepper_.Next(at::tensor(inputs)));
      ASSIGN_OR_RETURN(const Ids drawn, Draw(logits, uniform));
      for (size_t i = 0; i < rows.size(); ++i) {
        if (std::ssize(rows[i]) > position) continue;
        rows[i].push_back(drawn[i]);
        if (!prompts_.IsStop(drawn[i])) continue;
        std::ranges::copy(prompts_.Get(randoms[i](), randoms[i]), std::back_inserter(rows[i]));
      }
      const double done = batch + static_cast<double>(position + 1) / layout_.length;
      if (options_.progress) options_.progress(done / layout_.batches);
    }
    Ids all;
    for (const Ids& row : rows) all.insert(all.end(), row.begin(), row.begin() + layout_.length);
    const fs::path aside = file.string() + ".new";
    RETURN_IF_ERROR(
        WriteSafetensors(aside, {{"ids", at::tensor(all).view({layout_.batch, layout_.length})}},
                         {{"format_version", kFormatVersion},
                          {"seconds", absl::StrCat(absl::ToDoubleSeconds(absl::Now() - start))}}));
    fs::rename(aside, file);
    return absl::OkStatus();
  }

  absl::Status ReadBatch(const fs::path& path, bool is_kept) {
    ASSIGN_OR_RETURN(const SafetensorsFile file, SafetensorsFile::Open(path));
    Metadata metadata = file.metadata();
    if (metadata["format_version"] != kFormatVersion) return Invalid("a later release wrote it");
    ASSIGN_OR_RETURN(const at::Tensor ids, file.Read("ids"));
    double seconds = 0;
    if (ids.scalar_type() != at::kInt || !ids.sizes().equals({layout_.batch, layout_.length}) ||
        ids.lt(0).logical_or(ids.ge(model_.classes)).any().item<bool>() ||
        !absl::SimpleAtod(metadata["seconds"], &seconds)) {
      return Invalid(path.string(), " is damaged");
    }
    for (int64_t row = 0; row < layout_.batch; ++row) {
      const int32_t* const first = ids.data_ptr<int32_t>() + row * layout_.length;
      passages_.emplace_back(first, first + layout_.length);
    }
    result_.seconds += seconds;
    if (is_kept) result_.seconds_read_back += seconds;
    return absl::OkStatus();
  }

  // Passages that loop go to the back, the worst last, and are used only if the others are too few.
  void Assemble() {
    std::vector<std::pair<double, size_t>> order;
    order.reserve(passages_.size());
    for (size_t i = 0; i < passages_.size(); ++i) {
      const double repeated = RepeatedShare(passages_[i]);
      order.emplace_back(repeated > kMostRepeated ? repeated : 0, i);
    }
    std::ranges::sort(order);
    const int64_t sound = std::ranges::count(order, 0.0, &std::pair<double, size_t>::first);
    const auto take = [&](int64_t first, int64_t count, int64_t per_window, int64_t tokens) {
      Ids windows;
      for (int64_t i = 0; i < count; ++i) {
        std::ranges::copy(passages_[order[first + i].second], std::back_inserter(windows));
        if ((i + 1) % per_window == 0) windows.resize((i + 1) / per_window * tokens);
      }
      return windows;
    };
    Samples::Summary summary = {.tokens = options_.tokens, .warnings = prompts_.warnings()};
    summary.sources = {absl::StrCat("the model's own text: ", layout_.used, " passages of ",
                                    layout_.length, " tokens, from seed ", options_.seed)};
    if (const int64_t dropped = std::ssize(order) - std::max(sound, layout_.used);
        dropped > 0 && sound < std::ssize(order)) {
      absl::StrAppend(&summary.sources.front(), ", without ", dropped, " that repeat themselves");
    }
    if (sound < layout_.used) {
      summary.warnings.push_back(
          absl::StrCat(layout_.used - sound, " of the ", layout_.used, " sampled passages mostly ",
                       "repeat themselves; give text with --calibration for a better result"));
    }
    result_.windows = data::MakeTokenSamples(
        std::move(summary), take(0, layout_.used, layout_.per_window, options_.tokens));
    result_.held_out = data::MakeTokenSamples(
        {.tokens = layout_.length}, take(layout_.used, layout_.held_out, 1, layout_.length));
  }

  const Model& model_;
  const Checkpoint& checkpoint_;
  const SampleOptions& options_;
  const Layout layout_;
  Stepper stepper_;
  Prompts prompts_;
  std::vector<Ids> passages_;
  SampledText result_;
};

}  // namespace

double RepeatedShare(std::span<const int32_t> ids) {
  std::array<int32_t, 6> run{};
  if (ids.size() < run.size()) return 0;
  const size_t runs = ids.size() - run.size() + 1;
  absl::flat_hash_set<decltype(run)> seen;
  for (size_t at = 0; at < runs; ++at) {
    std::copy_n(ids.begin() + at, run.size(), run.begin());
    seen.insert(run);
  }
  return 1 - static_cast<double>(seen.size()) / runs;
}

double ActiveWeights(const Model& model) {
  double weights = 0;
  for (const Block& block : model.blocks) {
    const size_t common = CommonSteps(block);
    for (size_t s = 0; s < block.steps.size(); ++s) {
      const double share =
          s < common ? 1 : static_cast<double>(block.mixture->active) / block.mixture->experts;
      for (const Linear& layer : block.steps[s].layers) {
        weights += share * layer.channels * layer.inputs;
      }
    }
  }
  return weights;
}

SamplingCost EstimateSampling(const Model& model, const SampleOptions& options) {
  const Layout layout(model, options);
  const Stepper::Residence residence = Stepper::Place(model, StepperOptions(layout, options));
  const int64_t steps = layout.batches * layout.length;
  const double per_token = 2 * ActiveWeights(model) + kFlopsPerLogit * model.classes +
                           kFlopsPerCacheByte * layout.row_bytes / 2;
  const double per_step = kFlopsPerResidentWeight * sample::CountWeights(model) +
                          kFlopsPerRereadWeight * residence.reread_weights;
  constexpr int64_t kFloatBytes = sizeof(float);
  return {.tokens = steps * layout.batch,
          .flops = steps * (layout.batch * per_token + per_step),
          .memory_bytes = residence.peak_bytes + kFloatBytes * layout.batch * model.classes,
          .disk_bytes = residence.spilled_bytes,
          .reread_bytes = kFloatBytes * residence.reread_weights};
}

absl::StatusOr<SampledText> SampleText(const Model& model, const Checkpoint& checkpoint,
                                       const SampleOptions& options) {
  if (model.modality != Modality::kText) return Invalid("only a language model can write text");
  if (options.count < 1 || options.tokens < 2) {
    return Invalid("sampling needs at least one window, and a sequence length of at least 2");
  }
  const c10::NoGradGuard no_gradients;
  return CatchExceptions([&] { return Writer(model, checkpoint, options).Run(); });
}

}  // namespace beacon
