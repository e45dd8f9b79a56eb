#include "client/data/image/image.h"

#include "common/status.h"

namespace beacon::image {

absl::StatusOr<Image> NewImage(Size size) {
  constexpr int64_t kMaxPixels = 178'956'970;
  if (size.height * size.width > kMaxPixels) {
    return Invalid(size.width, " by ", size.height, " pixels are over the limit of ", kMaxPixels);
  }
  return Image{size, std::vector<uint8_t>(size.height * size.width * 3)};
}

}  // namespace beacon::image
