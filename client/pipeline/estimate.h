#ifndef BEACON_CLIENT_PIPELINE_ESTIMATE_H_
#define BEACON_CLIENT_PIPELINE_ESTIMATE_H_

#include <cstdint>

#include "client/pipeline/plan.h"

namespace beacon {

// What a plan will cost, from shapes alone, if the data has as many samples as the recipe asks for.
struct Estimate {
  int64_t weights_bytes_before = 0;
  int64_t output_bytes = 0;    // With the tokenizer and the other copied files.
  double bits_per_weight = 0;  // Of the quantized layers, with scales and zero points.
  int64_t disk_bytes = 0;      // At the peak, beside the output.
  // The client's tensors at its own peak, and those it holds while a job is solved.
  int64_t client_bytes = 0;
  int64_t client_bytes_while_solving = 0;
  // Work, as the floating-point operations of a matrix product that would take as long.
  double client_flops = 0;
  double server_flops = 0;
  double tuning_flops = 0;
};

Estimate EstimateRun(const Plan& plan, int64_t memory_budget_bytes);

// The tensors of a step's job.
int64_t UploadBytes(const Plan& plan, const Step& step);

// A step's part of client_flops + server_flops, by which progress is measured.
double StepFlops(const Plan& plan, size_t block, size_t step);

}  // namespace beacon

#endif  // BEACON_CLIENT_PIPELINE_ESTIMATE_H_
