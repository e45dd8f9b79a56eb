#ifndef BEACON_CLIENT_DATA_IMAGE_RESAMPLE_H_
#define BEACON_CLIENT_DATA_IMAGE_RESAMPLE_H_

#include <cstdint>

#include "client/data/image/image.h"

namespace beacon::image {

enum class Filter { kBilinear, kBicubic, kLanczos };

struct Region {
  int64_t top = 0;
  int64_t left = 0;
  Size size;
};

// The pixels of Pillow's source.resize(resized, filter).crop(region). The region lies inside the
// resized image, and only it is computed.
Image ResizeAndCrop(const Image& source, Size resized, Filter filter, const Region& region);

}  // namespace beacon::image

#endif  // BEACON_CLIENT_DATA_IMAGE_RESAMPLE_H_
