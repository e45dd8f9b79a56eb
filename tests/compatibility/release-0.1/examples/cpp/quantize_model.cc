// Quantizes a model folder to 4 bits: quantize_model MODEL_DIR CALIBRATION OUT_DIR [HOST:PORT]

#include "client/pipeline/quantize_model.h"

#include <iostream>

#include "client/remote/client.h"
#include "common/runtime.h"

int main(int argc, char** argv) {
  if (argc < 4) {
    std::cerr << "usage: quantize_model MODEL_DIR CALIBRATION OUT_DIR [HOST:PORT]\n";
    return 2;
  }
  const auto fail = [](const absl::Status& status) {
    std::cerr << status.message() << "\n";
    return 1;
  };
  beacon::InitRuntime();
  const auto client = beacon::Client::Connect({.targets = argc > 4 ? argv[4] : "127.0.0.1:50051"});
  if (!client.ok()) return fail(client.status());
  const auto plan = beacon::MakePlan(argv[1], {.solver = {.levels = 16}});
  if (!plan.ok()) return fail(plan.status());
  const auto report =
      beacon::QuantizeModel(*plan, *client, {.calibration = argv[2], .output = argv[3]});
  if (!report.ok()) return fail(report.status());
  std::cout << "layers: " << report->layers.size() << "\n";
}
