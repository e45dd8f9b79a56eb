// Quantizes one random layer to 3 bits: quantize_layer [HOST:PORT]

#include <ATen/ops/randn.h>

#include <iostream>

#include "client/remote/client.h"

int main(int argc, char** argv) {
  const auto client = beacon::Client::Connect({.targets = argc > 1 ? argv[1] : "127.0.0.1:50051"});
  if (!client.ok()) {
    std::cerr << client.status().message() << "\n";
    return 1;
  }

  // One row a token. Inputs are correlated, as in a real model.
  const at::Tensor inputs = at::randn({1024, 128}).cumsum(1);
  const auto result = client->QuantizeLayer({.name = "example",
                                             .options = {.levels = 8, .compare_to_rtn = true},
                                             .weight = at::randn({64, 128}),
                                             .gram = inputs.t().mm(inputs)});
  if (!result.ok()) {
    std::cerr << result.status().message() << "\n";
    return 1;
  }
  std::cout << "codes: " << result->channels.weight.codes.sizes() << "\n"
            << "error: " << result->channels.errors.mean().item<float>() << "\n"
            << "error of rounding: " << result->channels.rtn_errors.mean().item<float>() << "\n";
}
