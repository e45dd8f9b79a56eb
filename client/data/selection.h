#ifndef BEACON_CLIENT_DATA_SELECTION_H_
#define BEACON_CLIENT_DATA_SELECTION_H_

#include <cstdint>
#include <string>
#include <vector>

#include "client/data/samples.h"

namespace beacon::data {

// The indices of `count` of `available` samples, evenly spaced from the first to the last. Sets the
// summary's sizes, and warns if there are too few `units`. A count of 0 takes all.
std::vector<int64_t> SelectEvenly(int64_t available, int64_t count, const std::string& units,
                                  Samples::Summary& summary);

}  // namespace beacon::data

#endif  // BEACON_CLIENT_DATA_SELECTION_H_
