#ifndef BEACON_CLIENT_DATA_IMAGE_IMAGE_H_
#define BEACON_CLIENT_DATA_IMAGE_IMAGE_H_

#include <absl/status/statusor.h>

#include <cstdint>
#include <string_view>
#include <vector>

namespace beacon::image {

struct Size {
  int64_t height = 0;
  int64_t width = 0;
};

// Rows of RGB pixels, top first, with no padding.
struct Image {
  Size size;
  std::vector<uint8_t> pixels;
  bool clipped = false;  // It was 16-bit grey, and its values above 255 became white.
};

// A black image. Sizes that Pillow refuses as decompression bombs are refused.
absl::StatusOr<Image> NewImage(Size size);

// Both give the pixels of Pillow's Image.open(...).convert("RGB"): alpha is dropped, and gamma,
// colour profiles and EXIF orientation are not applied.
absl::StatusOr<Image> DecodeJpeg(std::string_view bytes);
absl::StatusOr<Image> DecodePng(std::string_view bytes);

}  // namespace beacon::image

#endif  // BEACON_CLIENT_DATA_IMAGE_IMAGE_H_
