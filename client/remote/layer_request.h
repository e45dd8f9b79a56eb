#ifndef BEACON_CLIENT_REMOTE_LAYER_REQUEST_H_
#define BEACON_CLIENT_REMOTE_LAYER_REQUEST_H_

#include <absl/status/statusor.h>

#include "client/remote/client.h"
#include "client/remote/replica_set.h"
#include "common/layer.h"

namespace beacon {

// Client::QuantizeLayer, except that errors do not name the job.
absl::StatusOr<LayerResult> RequestLayer(ReplicaSet& replicas, const LayerJob& job,
                                         const CallOptions& options);

}  // namespace beacon

#endif  // BEACON_CLIENT_REMOTE_LAYER_REQUEST_H_
