#include <absl/cleanup/cleanup.h>
#include <absl/strings/str_format.h>
#include <unistd.h>

#include <cmath>
#include <random>

#include "client/cli/command.h"
#include "client/cli/console.h"
#include "client/cli/flags.h"
#include "client/export/files.h"
#include "client/export/model_folder.h"
#include "client/pipeline/device.h"
#include "common/runtime.h"
#include "common/status.h"

namespace beacon {
namespace {

namespace fs = std::filesystem;

constexpr int64_t kBlocks = 2;
constexpr int64_t kTokens = 512;
// Rounding differs between devices, so the codes do too, but not how good they are.
constexpr double kTolerance = 0.05;

struct Flags {
  std::string device = "cuda";
  int64_t width = 2048;
  int threads = 0;
};

absl::Status WriteInputs(int64_t width, const fs::path& folder) {
  const Checkpoint model = RandomDecoder(width, kBlocks, folder);
  fs::create_directories(folder / "model");
  FolderContents contents{.config = model.config(), .source = folder / "model"};
  for (const auto& [name, info] : model.tensors()) contents.tensor_names.push_back(name);
  contents.read_tensor = [&](const std::string& name) { return model.Read(name); };
  RETURN_IF_ERROR(WriteModelFolder(contents, folder / "model"));
  std::mt19937 random(0);
  std::vector<int> ids(8 * width);
  for (int& id : ids) id = random() % model.config().at("vocab_size").get<int>();
  return WriteFile(folder / "ids.jsonl", Json{{"input_ids", ids}}.dump());
}

// Returns the layers' mean error.
absl::StatusOr<double> RunOn(c10::Device device, const Flags& flags, const fs::path& output,
                             const std::stop_token& stop) {
  const fs::path folder = output.parent_path();
  const Recipe recipe{.solver = {.group_size = 128},
                      .samples = 8 * flags.width / kTokens,
                      .sequence_length = kTokens};
  ASSIGN_OR_RETURN(Plan plan, MakePlan(folder / "model", recipe));
  plan.recipe.forward_type = FastForwardType(plan, device);
  Console console;
  Service service;
  service.embedded.threads = flags.threads;
  service.embedded.devices = device.str();
  service.embedded.gpu_memory_fraction = kSharedGpuFraction;
  ASSIGN_OR_RETURN(const Client client, service.Open(console));
  ASSIGN_OR_RETURN(const Report report, QuantizeModel(plan, client,
                                                      {.calibration = folder / "ids.jsonl",
                                                       .output = output,
                                                       .device = device,
                                                       .stop = stop,
                                                       .held_out_check = false}));
  double error = 0;
  double solving = 0;
  for (const LayerReport& layer : report.layers) {
    error += layer.error / report.layers.size();
    solving += layer.solve_seconds;
  }
  absl::PrintF("%-8s%.1f s, of which %.1f s solving; mean layer error %.4g%%\n", device.str(),
               report.seconds, solving, 100 * error);
  return error;
}

absl::Status CheckDevice(const Flags& flags, const std::stop_token& stop) {
  InitRuntime(flags.threads);
  if (flags.width % 256 != 0) return Invalid("--width must be a multiple of 256");
  ASSIGN_OR_RETURN(const DeviceChoice choice, ChooseDevice(flags.device));
  std::string folder = fs::temp_directory_path() / "beacon-check-XXXXXX";
  if (mkdtemp(folder.data()) == nullptr)
    return absl::ErrnoToStatus(errno, "cannot create " + folder);
  const absl::Cleanup remove = [&] {
    std::error_code ignored;
    fs::remove_all(folder, ignored);
  };
  RETURN_IF_ERROR(WriteInputs(flags.width, folder));
  ASSIGN_OR_RETURN(const double got,
                   RunOn(choice.device, flags, fs::path(folder) / "device", stop));
  ASSIGN_OR_RETURN(const double wanted, RunOn(c10::kCPU, flags, fs::path(folder) / "cpu", stop));
  if (!(std::abs(got / wanted - 1) <= kTolerance)) {
    return absl::InternalError(choice.device.str() +
                               " gives another model than the CPU; use --device cpu --devices cpu");
  }
  absl::PrintF("%s agrees with the CPU.\n", choice.device.str());
  return absl::OkStatus();
}

}  // namespace

Command DefineCheckDevice(CLI::App& app) {
  const auto flags = std::make_shared<Flags>();
  app.add_option("--device", flags->device, "cuda (default), cuda:N or cpu")->type_name("NAME");
  AddCount(app, "--width", flags->width, 256, 16384, "Of the random model (default 2048)");
  AddThreadsFlag(app, flags->threads);
  app.footer("Example:\n  beacon check-device --device cuda:1");
  return [flags](const std::stop_token& stop) { return CheckDevice(*flags, stop); };
}

}  // namespace beacon
