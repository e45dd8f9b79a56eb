#ifndef BEACON_CLIENT_PIPELINE_RUN_IMAGES_H_
#define BEACON_CLIENT_PIPELINE_RUN_IMAGES_H_

#include <absl/status/status.h>

#include "client/pipeline/run_data.h"

namespace beacon {

// Divides the images of a run's folders among calibration, the held-out check and tuning.
absl::Status ReadImages(const Plan& plan, const RunOptions& options, RunData& data);

}  // namespace beacon

#endif  // BEACON_CLIENT_PIPELINE_RUN_IMAGES_H_
