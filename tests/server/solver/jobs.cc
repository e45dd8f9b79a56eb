#include "tests/server/solver/jobs.h"

#include <ATen/CPUGeneratorImpl.h>
#include <ATen/TensorOperators.h>
#include <ATen/ops/linalg_qr.h>
#include <ATen/ops/randn.h>

#include <utility>

#include "server/solver/problem.h"
#include "server/solver/solve_tile.h"
#include "server/solver/solver.h"

namespace beacon::test {

Layer::Layer(int64_t channels, int64_t inputs, int64_t rows, uint64_t seed) {
  const at::Generator generator = at::detail::createCPUGenerator(seed);
  const auto random = [&](int64_t m, int64_t n) {
    return at::randn({m, n}, generator, at::kDouble);
  };
  weight = (random(channels, inputs) * 0.05).to(at::kFloat);
  const at::Tensor sizes = (random(1, inputs) * 0.5).exp();
  float_x = (random(rows, inputs) + random(rows, 8).mm(random(8, inputs)) * 0.4) * sizes;
  x = float_x + random(rows, inputs) * sizes * 0.15;
}

LayerJob Layer::GramJob(const SolverOptions& options, bool corrected) const {
  LayerJob job{.name = "layer", .options = options, .weight = weight.clone()};
  job.gram = x.t().mm(x).to(at::kFloat);
  if (corrected) job.cross = x.t().mm(float_x).to(at::kFloat);
  return job;
}

LayerJob Layer::FactorJob(const SolverOptions& options, bool corrected) const {
  LayerJob job{.name = "layer", .options = options, .weight = weight.clone()};
  const auto [u, r] = at::linalg_qr(x);
  job.r = r.to(at::kFloat).contiguous();
  if (corrected) job.l = u.t().mm(float_x).to(at::kFloat);
  return job;
}

at::Tensor Layer::OutputNorms() const {
  return float_x.mm(weight.to(at::kDouble).t()).square().sum(0).sqrt().to(at::kFloat);
}

at::Tensor Layer::Errors(const QuantizedWeight& quantized, bool corrected) const {
  const at::Tensor wanted = (corrected ? float_x : x).mm(weight.to(at::kDouble).t());
  const at::Tensor got = x.mm(quantized.Decode().to(at::kDouble).t());
  return (got - wanted).square().sum(0) / wanted.square().sum(0);
}

LayerResult Solve(LayerJob job) {
  const int64_t channels = job.weight.size(0);
  const auto prepared = Prepare(std::move(job), {}).value();
  return {prepared->Solve(0, channels, {}).value(), prepared->notes()};
}

ChannelResults SolveOn(solver::Backend& backend, LayerJob job, c10::Device device) {
  LayerNotes notes;
  const solver::Problem problem = solver::MakeProblem(std::move(job), notes, {}).value().To(device);
  return solver::SolveTile(problem, backend, {0, problem.weight.size(0)});
}

double Mean(const at::Tensor& tensor) { return tensor.to(at::kDouble).mean().item<double>(); }
double Max(const at::Tensor& tensor) { return tensor.max().item<double>(); }

double Agreement(const ChannelResults& a, const ChannelResults& b) {
  return Mean((a.weight.codes == b.weight.codes).all(1));
}

}  // namespace beacon::test
