#ifndef BEACON_CLIENT_CLI_RUN_METRICS_H_
#define BEACON_CLIENT_CLI_RUN_METRICS_H_

#include <absl/status/statusor.h>
#include <prometheus/exposer.h>
#include <prometheus/gauge.h>
#include <prometheus/registry.h>

#include <memory>
#include <string>

#include "client/pipeline/quantize_model.h"

namespace beacon {

// Serves a model's progress at /metrics for as long as it lives.
class RunMetrics {
 public:
  static absl::StatusOr<std::unique_ptr<RunMetrics>> Listen(const std::string& address);

  int port() const { return exposer_.GetListeningPorts().front(); }
  void Update(const Progress& progress);

 private:
  explicit RunMetrics(const std::string& address);
  prometheus::Gauge& AddGauge(const std::string& name, const std::string& help);

  const std::shared_ptr<prometheus::Registry> registry_ = std::make_shared<prometheus::Registry>();
  prometheus::Gauge& layers_;
  prometheus::Gauge& layers_done_;
  prometheus::Gauge& progress_;
  prometheus::Gauge& tuning_progress_;
  prometheus::Exposer exposer_;
};

}  // namespace beacon

#endif  // BEACON_CLIENT_CLI_RUN_METRICS_H_
