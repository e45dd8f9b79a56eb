#ifndef BEACON_CLIENT_DATA_SELECTION_H_
#define BEACON_CLIENT_DATA_SELECTION_H_

#include <cstdint>
#include <memory>
#include <string>
#include <vector>

#include "client/data/samples.h"

namespace beacon::data {

// Splits `count` samples between sources that have `available` each: equally, except that what a
// small one lacks comes from the others. A count of 0 takes all. Sets the summary's sizes, and
// warns if there are too few `units`.
std::vector<int64_t> ShareEvenly(const std::vector<int64_t>& available, int64_t count,
                                 const std::string& units, Samples::Summary& summary);

// The indices of `count` of `available` samples, evenly spaced from the first to the last.
std::vector<int64_t> EvenlySpaced(int64_t available, int64_t count);

// The indices of up to `count` samples that are not `taken`, evenly spaced among those.
std::vector<int64_t> EvenlySpacedApart(const std::vector<bool>& taken, int64_t count);

// The samples of all `parts`, of one shape, one part after another.
std::unique_ptr<Samples> Join(std::vector<std::unique_ptr<Samples>> parts);

}  // namespace beacon::data

#endif  // BEACON_CLIENT_DATA_SELECTION_H_
