#include "client/pipeline/quantize_model.h"

#include <ATen/ops/arange.h>
#include <gmock/gmock.h>

#include <cmath>
#include <random>

#include "client/evaluate/evaluate.h"
#include "client/export/files.h"
#include "client/pipeline/estimate.h"
#include "server/service/embedded.h"
#include "tests/support/files.h"
#include "tests/support/status.h"

namespace beacon::test {
namespace {

namespace fs = std::filesystem;
using absl::StatusCode;
using ::testing::Contains;
using ::testing::HasSubstr;

void WriteIds(const fs::path& path, int count, int seed) {
  std::mt19937 random(seed);
  Json ids = Json::array();
  for (int i = 0; i < count; ++i) ids.push_back(random() % 320);
  Write(path, Json{{"input_ids", ids}}.dump() + "\n");
}

class QuantizeModelTest : public ::testing::Test {
 protected:
  QuantizeModelTest() {
    fs::copy(Fixture("decoders/llama"), model_);
    WriteIds(options_.calibration, 48 * 128, 1);
    options_.on_message = [this](const std::string& text) { messages_.push_back(text); };
  }

  absl::StatusOr<Report> Quantize(const std::string& output) {
    ASSIGN_OR_RETURN(const Plan plan, MakePlan(model_, recipe_));
    options_.output = dir_ / output;
    return QuantizeModel(plan, client_, options_);
  }

  // Asks for a stop at the first progress that `when` accepts.
  absl::Status Interrupt(const std::string& output, std::function<bool(const Progress&)> when) {
    std::stop_source source;
    options_.stop = source.get_token();
    options_.on_progress = [&](const Progress& progress) {
      if (when(progress)) source.request_stop();
    };
    absl::Status status = Quantize(output).status();
    options_.stop = {};
    options_.on_progress = nullptr;
    return status;
  }
  void StopInSecondBlock(const std::string& output) {
    ASSERT_TRUE(absl::IsCancelled(
        Interrupt(output, [](const Progress& progress) { return progress.layers_done == 7; })));
  }

  void EditWeights(const std::function<void(TensorMap&)>& edit) {
    TensorMap tensors = *SafetensorsFile::Open(model_ / "model.safetensors")->ReadAll();
    edit(tensors);
    ASSERT_OK(WriteSafetensors(model_ / "model.safetensors", tensors));
  }

  std::string WeightsOf(const std::string& output) {
    return Read(dir_ / output / "model.safetensors");
  }

  double HeldOutKl(const std::string& output) {
    WriteIds(dir_ / "held-out.jsonl", 1024, 2);
    const auto samples = LoadTextSamples(dir_ / "held-out.jsonl", model_, {.sequence_length = 128});
    const Checkpoint reference = *Checkpoint::Open(model_);
    return *Evaluate(*Checkpoint::Open(dir_ / output), &reference, **samples)->kl;
  }

  ScratchDir dir_;
  const fs::path model_ = dir_ / "model";
  const Client client_{*StartEmbeddedServer()};
  Recipe recipe_{.solver = {.levels = 8}, .samples = 40, .sequence_length = 128};
  RunOptions options_{.calibration = dir_ / "ids.jsonl"};
  std::vector<std::string> messages_;
};

TEST_F(QuantizeModelTest, BeatsRoundToNearestInEachLayerAndOnHeldOutData) {
  std::vector<double> fractions;
  options_.on_progress = [&](const Progress& progress) {
    if (progress.phase == "quantizing") fractions.push_back(progress.fraction);
  };
  ASSERT_OK_AND_ASSIGN(const Report report, Quantize("plus"));
  EXPECT_TRUE(std::ranges::is_sorted(fractions, [](double a, double b) { return a < b - 1e-9; }));
  EXPECT_EQ(fractions.back(), 1);
  ASSERT_EQ(report.layers.size(), 14);
  for (const LayerReport& layer : report.layers) EXPECT_LT(layer.error, layer.rtn_error);
  EXPECT_EQ(*ReadJson(dir_ / "plus/report.json"), ToJson(report));
  EXPECT_FALSE(fs::exists(dir_ / "plus.partial"));

  recipe_.solver.method = Method::kRtn;
  ASSERT_OK(Quantize("rtn"));
  EXPECT_LT(HeldOutKl("plus"), 0.8 * HeldOutKl("rtn"));
}

TEST_F(QuantizeModelTest, TheEstimateGivesTheOutputsSize) {
  recipe_.solver.group_size = 32;
  ASSERT_OK(Quantize("out"));
  int64_t bytes = 0;
  for (const auto& entry : fs::directory_iterator(dir_ / "out")) bytes += entry.file_size();
  EXPECT_NEAR(EstimateRun(*MakePlan(model_, recipe_), 0).output_bytes, bytes, 6000);
}

TEST_F(QuantizeModelTest, ActivationsOnDiskChangeNoByte) {
  ASSERT_OK(Quantize("memory"));
  options_.memory_budget_bytes = 1 << 20;
  bool spilled = false;
  options_.on_progress = [&](const Progress&) {
    const fs::path folder = dir_ / "disk.partial/work/spill-0";
    spilled = spilled || (fs::exists(folder) && !fs::is_empty(folder));
  };
  ASSERT_OK(Quantize("disk"));
  EXPECT_TRUE(spilled);
  EXPECT_TRUE(WeightsOf("disk") == WeightsOf("memory"));
}

TEST_F(QuantizeModelTest, AStoppedRunGoesOnToTheSameBytesWithoutRedoingABlock) {
  recipe_.tune_epochs = 1;
  recipe_.tune_samples = 8;
  ASSERT_OK(Quantize("unbroken"));
  StopInSecondBlock("out");
  EXPECT_FALSE(fs::exists(dir_ / "out"));
  EXPECT_THAT(messages_, Contains(HasSubstr("7 of 14 layers are saved")));
  EXPECT_TRUE(absl::IsCancelled(Interrupt("out", [](const Progress& progress) {
    EXPECT_GE(progress.layers_done, 7);
    return progress.phase == "tuning";
  })));
  ASSERT_OK_AND_ASSIGN(const Report report, Quantize("out"));
  EXPECT_THAT(messages_, Contains(HasSubstr("14 of 14 layers are done")));
  EXPECT_EQ(report.layers.size(), 14);
  EXPECT_TRUE(WeightsOf("out") == WeightsOf("unbroken"));
}

TEST_F(QuantizeModelTest, TuningTakesUnusedWindowsThenTheModelsOwnAndItsCodesAreWritten) {
  recipe_.solver = {.method = Method::kRtn, .levels = 4};
  ASSERT_OK(Quantize("plain"));
  recipe_.tune_epochs = 8;
  recipe_.tune_samples = 20;
  recipe_.tune_codes = true;
  ASSERT_OK_AND_ASSIGN(const Report report, Quantize("tuned"));
  EXPECT_THAT(messages_, Contains(HasSubstr("the model writes 12 of tuning's 20")));
  int64_t moved = 0;
  int64_t weights = 0;
  for (const LayerReport& layer : report.layers) {
    const auto codes = [&](const char* output) {
      return Checkpoint::Open(dir_ / output)->ReadPacked(layer.name)->codes;
    };
    moved += codes("plain").ne(codes("tuned")).sum().item<int64_t>();
    weights += layer.channels * layer.inputs;
  }
  EXPECT_GT(moved, 0);
  EXPECT_DOUBLE_EQ(report.tuning.moved_codes, static_cast<double>(moved) / weights);
  EXPECT_LT(HeldOutKl("tuned"), HeldOutKl("plain"));
}

TEST_F(QuantizeModelTest, AChangedRunIsRefusedAndTheUnfinishedOneKept) {
  StopInSecondBlock("out");
  const auto refused = [](const char* text) {
    return FailsWith(StatusCode::kFailedPrecondition, text);
  };
  recipe_.solver.levels = 4;
  EXPECT_THAT(Quantize("out"), refused("bits 3, not 2"));
  recipe_.solver.levels = 8;
  WriteIds(options_.calibration, 48 * 128, 3);
  EXPECT_THAT(Quantize("out"), refused("another data set"));
  EditWeights([](TensorMap& tensors) { tensors["model.norm.weight"][0].add_(1); });
  EXPECT_THAT(Quantize("out"), refused("another model"));
  EXPECT_TRUE(fs::exists(dir_ / "out.partial/work/block-1.safetensors"));

  options_.restart = true;
  ASSERT_OK(Quantize("out"));
  ASSERT_OK(Quantize("fresh"));
  EXPECT_TRUE(WeightsOf("out") == WeightsOf("fresh"));
}

TEST_F(QuantizeModelTest, DamagedOrNewerResumeStateIsNamed) {
  StopInSecondBlock("out");
  const fs::path work = dir_ / "out.partial/work";
  fs::resize_file(work / "inputs-2-0.safetensors", 1000);
  EXPECT_THAT(Quantize("out"), FailsWith(StatusCode::kDataLoss, "--restart"));
  Json journal = *ReadJson(work / "journal.json");
  journal["format_version"] = 3;
  ASSERT_OK(WriteJson(work / "journal.json", journal));
  EXPECT_THAT(Quantize("out"), FailsWith(StatusCode::kFailedPrecondition, "later release"));
}

TEST_F(QuantizeModelTest, AnExistingOutputIsRefusedUnlessThisRunWasKilledWhileClearingUp) {
  ASSERT_OK(Quantize("out"));
  EXPECT_THAT(Quantize("out"), FailsWith(StatusCode::kAlreadyExists, "--overwrite"));
  EXPECT_FALSE(fs::exists(dir_ / "out.partial"));
  Write(dir_ / "out.partial/beacon.lock", "");
  EXPECT_OK(Quantize("out"));
  EXPECT_FALSE(fs::exists(dir_ / "out.partial"));
}

TEST_F(QuantizeModelTest, KeepsUnknownTensorsAndKeysAndStoresATiedHeadOnce) {
  const at::Tensor extra = at::arange(5, at::kLong);
  EditWeights([&](TensorMap& tensors) {
    tensors["value_head.steps"] = extra;
    tensors["lm_head.weight"] = tensors["model.embed_tokens.weight"].clone();
  });
  Json config = *ReadJson(model_ / "config.json");
  config["our_notes"] = {{"owner", "vision team"}};
  ASSERT_OK(WriteJson(model_ / "config.json", config));

  ASSERT_OK(Quantize("out"));
  ASSERT_OK_AND_ASSIGN(const Checkpoint output, Checkpoint::Open(dir_ / "out"));
  EXPECT_TRUE(output.Read("value_head.steps")->equal(extra));
  EXPECT_FALSE(output.Has("lm_head.weight"));
  config["quantization_config"] = output.config()["quantization_config"];
  EXPECT_EQ(output.config(), config);
  EXPECT_THAT(MakePlan(dir_ / "out", recipe_),
              FailsWith(StatusCode::kInvalidArgument, "already quantized"));

  EditWeights([](TensorMap& tensors) { tensors["lm_head.weight"][0].add_(1); });
  ASSERT_OK(Quantize("differs"));
  EXPECT_TRUE(Checkpoint::Open(dir_ / "differs")->Has("lm_head.weight"));
}

TEST_F(QuantizeModelTest, ValuesThatAreNotFiniteAreNamedAndLeaveNothing) {
  const std::string gate = "model.layers.0.input_layernorm.weight";
  EditWeights([&](TensorMap& tensors) { tensors[gate][0].fill_(3e38); });
  EXPECT_THAT(Quantize("out"),
              FailsWith(StatusCode::kInvalidArgument, "q_proj: calibration holds a NaN"));
  EditWeights([&](TensorMap& tensors) { tensors[gate][0].fill_(NAN); });
  EXPECT_THAT(Quantize("out"), FailsWith(StatusCode::kInvalidArgument, gate + " holds a NaN"));
  EXPECT_FALSE(fs::exists(dir_ / "out") || fs::exists(dir_ / "out.partial"));
}

TEST_F(QuantizeModelTest, SaysHowLittleDataItHad) {
  WriteIds(options_.calibration, 70, 1);
  ASSERT_OK_AND_ASSIGN(const Report report, Quantize("out"));
  EXPECT_EQ(report.tokens, 70);
  EXPECT_THAT(report.warnings, Contains(HasSubstr("70 rows, fewer than the 96 inputs")));
  recipe_.tune_epochs = recipe_.tune_samples = 1;
  EXPECT_THAT(Quantize("tuned"), FailsWith(StatusCode::kInvalidArgument, "at least 2 samples"));
  Write(options_.calibration, "");
  EXPECT_THAT(Quantize("none"), FailsWith(StatusCode::kInvalidArgument, "ids.jsonl"));
}

}  // namespace
}  // namespace beacon::test
