#include "client/cli/run_metrics.h"

#include <absl/strings/str_replace.h>

#include "common/status.h"

namespace beacon {

absl::StatusOr<std::unique_ptr<RunMetrics>> RunMetrics::Listen(const std::string& address) {
  // A bare port would mean every interface.
  if (address.find(':') == std::string::npos) {
    return Invalid("--metrics-listen takes HOST:PORT, such as 127.0.0.1:9465");
  }
  try {
    return std::unique_ptr<RunMetrics>(
        new RunMetrics(absl::StrReplaceAll(address, {{"localhost:", "127.0.0.1:"}})));
  } catch (const std::exception&) {
    return Invalid("cannot serve metrics at ", address, ": it is in use, or not this machine's");
  }
}

RunMetrics::RunMetrics(const std::string& address)
    : layers_(AddGauge("beacon_model_layers", "Layers that this run quantizes.")),
      layers_done_(AddGauge("beacon_model_layers_done", "Layers that are finished and on disk.")),
      progress_(AddGauge("beacon_model_progress_ratio", "Share of quantizing that is done.")),
      tuning_progress_(AddGauge("beacon_model_tuning_ratio", "Share of tuning that is done.")),
      exposer_(address) {
  exposer_.RegisterCollectable(registry_);
}

prometheus::Gauge& RunMetrics::AddGauge(const std::string& name, const std::string& help) {
  return prometheus::BuildGauge().Name(name).Help(help).Register(*registry_).Add({});
}

void RunMetrics::Update(const Progress& progress) {
  layers_.Set(progress.layers);
  layers_done_.Set(progress.layers_done);
  (progress.phase == "tuning" ? tuning_progress_ : progress_).Set(progress.fraction);
}

}  // namespace beacon
