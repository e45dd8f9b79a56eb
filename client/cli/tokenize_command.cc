#include <absl/strings/str_format.h>
#include <absl/strings/str_join.h>

#include <cstdio>
#include <memory>
#include <span>

#include "client/cli/command.h"
#include "client/cli/flags.h"
#include "client/data/text_pool.h"
#include "client/pipeline/plan.h"
#include "common/runtime.h"
#include "common/status.h"

namespace beacon {
namespace {

struct Flags {
  std::filesystem::path model;
  std::filesystem::path data;
  TextOptions text{.count = Recipe().samples, .sequence_length = kDefaultSequenceLength};
  int64_t after = 0;
};

// Null if `after` leaves none.
absl::StatusOr<std::unique_ptr<Samples>> LoadWindows(const Flags& flags) {
  if (flags.after == 0) return LoadTextSamples(flags.data, flags.model, flags.text);
  TextOptions both = flags.text;
  both.count += flags.after;
  ASSIGN_OR_RETURN(data::TextPool pool, data::TextPool::Read({flags.data}, flags.model, both));
  pool.Take(flags.after);
  return pool.TakeUnused(flags.text.count, pool.tokens());
}

absl::Status Tokenize(const Flags& flags, const std::stop_token& stop) {
  InitRuntime();
  ASSIGN_OR_RETURN(const auto samples, LoadWindows(flags));
  if (samples == nullptr) return absl::OkStatus();
  for (const std::string& warning : samples->warnings()) {
    absl::FPrintF(stderr, "warning: %s\n", Printable(warning));
  }
  for (int64_t i = 0; i < samples->size(); ++i) {
    if (stop.stop_requested()) return absl::CancelledError("stopped");
    ASSIGN_OR_RETURN(const at::Tensor window, samples->Batch(std::span(&i, 1)));
    const std::span ids(window.const_data_ptr<int64_t>(), window.numel());
    absl::PrintF("{\"input_ids\": [%s]}\n", absl::StrJoin(ids, ", "));
  }
  if (std::fflush(stdout) != 0 || std::ferror(stdout) != 0) {
    return absl::DataLossError("cannot write the windows to standard output");
  }
  return absl::OkStatus();
}

}  // namespace

Command DefineTokenize(CLI::App& app) {
  const auto flags = std::make_shared<Flags>();
  app.add_option("MODEL_DIR", flags->model, "A folder with the model's tokenizer")
      ->required()
      ->type_name("");
  app.add_option("--data", flags->data, "Anything that --calibration takes, but images")
      ->required()
      ->type_name("PATH");
  AddCount(app, "--samples", flags->text.count, 1, kMaxSamples, "Windows (default 128)");
  AddCount(app, "--after", flags->after, 0, kMaxSamples,
           "Only those that so many others leave, as for tuning");
  AddCount(app, "--sequence-length", flags->text.sequence_length, 1, 1 << 30,
           "Tokens in a window (default 2048)");
  app.add_option("--text-column", flags->text.text_column, "The key or column that holds the text")
      ->type_name("NAME");
  app.footer(
      "It prints the windows that `beacon quantize` would calibrate on, as JSON Lines, so that\n"
      "another program can use the very same. The model's family need not be one that Beacon "
      "knows.\n\n"
      "Example:\n"
      "  beacon tokenize my-model --data chats.parquet --sequence-length 512 > windows.jsonl");
  return [flags](const std::stop_token& stop) { return Tokenize(*flags, stop); };
}

}  // namespace beacon
