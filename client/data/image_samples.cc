#include <ATen/Parallel.h>
#include <ATen/ops/empty.h>
#include <xxhash.h>

#include <algorithm>
#include <atomic>
#include <functional>
#include <thread>
#include <utility>

#include "client/data/files.h"
#include "client/data/image_folder.h"
#include "client/data/preprocessing.h"
#include "client/data/samples.h"
#include "client/data/selection.h"
#include "common/status.h"

namespace beacon {
namespace {

namespace fs = std::filesystem;

constexpr int64_t kMaxImageBytes = int64_t{512} << 20;

// Runs body(0) ... body(count - 1) on as many threads as LibTorch has. A failure stops the rest.
// Tasks start in order, so the one that is reported is always the first.
absl::Status InParallel(size_t count, const std::function<absl::Status(size_t)>& body) {
  std::vector<absl::Status> results(count);
  std::atomic<size_t> next = 0;
  const auto work = [&] {
    for (size_t i = next++; i < count; i = next++) {
      results[i] = CatchExceptions([&] { return body(i); });
      if (!results[i].ok()) next = count;
    }
  };
  std::vector<std::jthread> helpers;
  while (helpers.size() + 1 < std::min<size_t>(count, at::get_num_threads()))
    helpers.emplace_back(work);
  work();
  helpers.clear();
  for (const absl::Status& result : results) RETURN_IF_ERROR(result);
  return absl::OkStatus();
}

// The content decides the format, whatever the name says.
absl::StatusOr<image::Image> Decode(const std::string& bytes) {
  const std::string format = data::BinaryFormat(bytes);
  if (format == "JPEG") return image::DecodeJpeg(bytes);
  if (format == "PNG") return image::DecodePng(bytes);
  if (bytes.empty()) return Invalid("the file is empty");
  return Invalid("its format is ", format.empty() ? "unknown" : format, ", not JPEG or PNG");
}

absl::StatusOr<image::Image> ReadFramed(const fs::path& path, const data::Preprocessing& steps) {
  ASSIGN_OR_RETURN(const std::string bytes, data::ReadBytes(path, kMaxImageBytes));
  const absl::StatusOr<image::Image> source = Decode(bytes);
  if (!source.ok()) {
    return Invalid(data::Shown(path), ": cannot be decoded (", source.status().message(),
                   "); replace or remove this image");
  }
  image::Image framed = steps.Frame(*source);
  framed.clipped = source->clipped;
  return framed;
}

uint64_t Hash(const image::Image& framed) {
  return XXH3_64bits_withSeed(framed.pixels.data(), framed.pixels.size(), framed.size.width);
}

std::vector<int64_t> Choose(int64_t images, const ImageOptions& options,
                            Samples::Summary& summary) {
  std::vector<bool> taken(images);
  for (const int64_t& count : options.apart_from) {
    const bool is_first = &count == options.apart_from.data();
    for (const int64_t index :
         is_first ? data::EvenlySpaced(images, count) : data::EvenlySpacedApart(taken, count))
      taken[index] = true;
  }
  data::ShareEvenly({std::ranges::count(taken, false)}, options.count, "images", summary);
  return options.apart_from.empty() ? data::EvenlySpaced(images, summary.size)
                                    : data::EvenlySpacedApart(taken, summary.size);
}

class ImageSamples : public Samples {
 public:
  ImageSamples(Summary summary, const data::Preprocessing& steps, std::vector<fs::path> files,
               std::vector<uint64_t> hashes)
      : Samples(std::move(summary)),
        steps_(steps),
        files_(std::move(files)),
        hashes_(std::move(hashes)) {}

 private:
  absl::StatusOr<at::Tensor> Read(std::span<const int64_t> indices) const override {
    at::Tensor batch =
        at::empty({std::ssize(indices), 3, steps_.crop.height, steps_.crop.width}, at::kFloat);
    float* const first = batch.data_ptr<float>();
    RETURN_IF_ERROR(InParallel(indices.size(), [&](size_t i) -> absl::Status {
      const fs::path& file = files_[indices[i]];
      ASSIGN_OR_RETURN(const image::Image framed, ReadFramed(file, steps_));
      if (Hash(framed) != hashes_[indices[i]]) {
        return absl::FailedPreconditionError(
            data::Shown(file) + ": changed during the run; put it back or start again");
      }
      steps_.Normalize(framed, first + i * framed.pixels.size());
      return absl::OkStatus();
    }));
    return batch;
  }

  data::Preprocessing steps_;
  std::vector<fs::path> files_;
  std::vector<uint64_t> hashes_;
};

}  // namespace

absl::StatusOr<std::unique_ptr<Samples>> LoadImageSamples(const fs::path& path,
                                                          const fs::path& model_dir,
                                                          const ImageOptions& options) {
  if (options.count < 0) return Invalid("the number of samples is negative: ", options.count);
  ASSIGN_OR_RETURN(data::ImageFolder folder, data::ListImages(path));
  ASSIGN_OR_RETURN(const data::Preprocessing steps,
                   data::Preprocessing::Load(model_dir, folder.warnings));
  if (options.want_labels) RETURN_IF_ERROR(data::AddLabels(path, model_dir, folder));

  Samples::Summary summary = {.warnings = std::move(folder.warnings)};
  std::vector<fs::path> files;
  for (const int64_t index : Choose(std::ssize(folder.files), options, summary)) {
    files.push_back(folder.files[index]);
    if (!folder.labels.empty()) summary.labels.push_back(folder.labels[index]);
  }
  if (files.empty()) return absl::OutOfRangeError(data::Shown(path) + ": all its images are taken");
  const fs::path name = (path.has_filename() ? path : path.parent_path()).filename();
  summary.sources = {absl::StrCat(data::Shown(name), ": ", summary.size, " of its ",
                                  folder.files.size(), " images are taken")};
  std::vector<uint64_t> hashes(files.size());
  std::vector<char> clipped(files.size());
  RETURN_IF_ERROR(InParallel(files.size(), [&](size_t i) -> absl::Status {
    ASSIGN_OR_RETURN(const image::Image framed, ReadFramed(files[i], steps));
    hashes[i] = Hash(framed);
    clipped[i] = framed.clipped;
    return absl::OkStatus();
  }));
  if (const auto first = std::find(clipped.begin(), clipped.end(), 1); first != clipped.end()) {
    summary.warnings.push_back(
        absl::StrCat("16-bit grey images, such as ", data::Shown(files[first - clipped.begin()]),
                     ", turn white above level 255, as in Pillow; convert them to 8 bits"));
  }
  summary.fingerprint =
      XXH3_64bits_withSeed(hashes.data(), hashes.size() * sizeof(uint64_t),
                           XXH3_64bits(steps.values.data(), sizeof(steps.values)));
  return std::make_unique<ImageSamples>(std::move(summary), steps, std::move(files),
                                        std::move(hashes));
}

}  // namespace beacon
