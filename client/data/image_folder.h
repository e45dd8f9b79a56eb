#ifndef BEACON_CLIENT_DATA_IMAGE_FOLDER_H_
#define BEACON_CLIENT_DATA_IMAGE_FOLDER_H_

#include <absl/status/statusor.h>

#include <cstdint>
#include <filesystem>
#include <string>
#include <vector>

namespace beacon::data {

struct ImageFolder {
  std::vector<std::filesystem::path> files;  // Sorted, and never empty.
  std::vector<int64_t> labels;               // One for each file, or none.
  std::vector<std::string> warnings;
};

// The JPEG and PNG files below `path`, without labels. No image is opened.
absl::StatusOr<ImageFolder> ListImages(const std::filesystem::path& path);

// Labels the images from `path`/labels.txt, dropping those that it does not list, or else by the
// class folders that they lie in. The model's config.json has the number and names of the classes.
absl::Status AddLabels(const std::filesystem::path& path, const std::filesystem::path& model_dir,
                       ImageFolder& folder);

}  // namespace beacon::data

#endif  // BEACON_CLIENT_DATA_IMAGE_FOLDER_H_
