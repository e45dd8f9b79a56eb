#ifndef BEACON_CLIENT_DATA_PREPROCESSING_H_
#define BEACON_CLIENT_DATA_PREPROCESSING_H_

#include <absl/status/statusor.h>

#include <array>
#include <filesystem>
#include <string>
#include <vector>

#include "client/data/image/image.h"
#include "client/data/image/resample.h"

namespace beacon::data {

// How a model wants its images: resized, cropped about the centre, and normalized.
struct Preprocessing {
  enum class Fit {
    kStretch,      // To exactly `resized`.
    kShorterEdge,  // Keeps the aspect; the shorter edge becomes the square `resized`'s.
    kCover,        // Keeps the aspect, and just covers `resized`.
  };

  // From timm's config.json, or else from transformers' preprocessor_config.json.
  static absl::StatusOr<Preprocessing> Load(const std::filesystem::path& model_dir,
                                            std::vector<std::string>& warnings);

  // The image at the size `crop`.
  image::Image Frame(const image::Image& source) const;

  // Writes a framed image as floats [3, height, width].
  void Normalize(const image::Image& framed, float* planes) const;

  Fit fit = Fit::kStretch;
  image::Size resized;
  image::Size crop;
  image::Filter filter = image::Filter::kBicubic;
  bool round_margin_to_even = false;  // As torchvision halves an odd margin; others round down.
  std::array<std::array<float, 256>, 3> values{};  // What each level of each colour becomes.
};

}  // namespace beacon::data

#endif  // BEACON_CLIENT_DATA_PREPROCESSING_H_
