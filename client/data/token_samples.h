#ifndef BEACON_CLIENT_DATA_TOKEN_SAMPLES_H_
#define BEACON_CLIENT_DATA_TOKEN_SAMPLES_H_

#include <cstdint>
#include <memory>
#include <vector>

#include "client/data/samples.h"

namespace beacon::data {

// Samples of `summary.tokens` ids each, which lie end to end in `windows`. Sets the summary's size
// and fingerprint.
std::unique_ptr<Samples> MakeTokenSamples(Samples::Summary summary, std::vector<int32_t> windows);

}  // namespace beacon::data

#endif  // BEACON_CLIENT_DATA_TOKEN_SAMPLES_H_
