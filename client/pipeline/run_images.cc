#include "client/pipeline/run_images.h"

#include <utility>

#include "client/data/image_folder.h"
#include "client/data/selection.h"
#include "client/pipeline/held_out.h"
#include "common/method.h"
#include "common/status.h"

namespace beacon {
namespace {

// A count for each folder.
using Shares = std::vector<int64_t>;

struct Folders {
  std::filesystem::path model;
  std::vector<std::filesystem::path> paths;
  Shares available;

  Shares Share(int64_t count) const {
    Samples::Summary unused;
    return data::ShareEvenly(available, count, "images", unused);
  }

  // Apart from the shares that were `taken` before, in that order. Null if none is left.
  absl::StatusOr<std::unique_ptr<Samples>> Take(const Shares& shares,
                                                const std::vector<Shares>& taken = {}) const {
    std::vector<std::unique_ptr<Samples>> parts;
    for (size_t i = 0; i < paths.size(); ++i) {
      if (shares[i] == 0) continue;
      ImageOptions images = {.count = shares[i]};
      for (const Shares& earlier : taken) images.apart_from.push_back(earlier[i]);
      auto part = LoadImageSamples(paths[i], model, images);
      if (absl::IsOutOfRange(part.status())) continue;
      ASSIGN_OR_RETURN(parts.emplace_back(), std::move(part));
    }
    return parts.empty() ? nullptr : data::Join(std::move(parts));
  }
};

absl::Status TakeForTuning(const Folders& folders, int64_t count, const Shares& calibrated,
                           const Shares& checked, RunData& data) {
  std::vector<std::unique_ptr<Samples>> parts;
  ASSIGN_OR_RETURN(auto fresh, folders.Take(folders.Share(count), {calibrated, checked}));
  const bool is_short = !fresh || fresh->size() < count;
  if (fresh) parts.push_back(std::move(fresh));
  // A vision model cannot make more, so calibration's images come again: all of them, since fewer
  // would be spaced otherwise, and might be the check's.
  if (is_short) {
    ASSIGN_OR_RETURN(parts.emplace_back(), folders.Take(calibrated));
    data.only_trained_in_tuning = parts.back()->size();
  }
  data.tuning = data::Join(std::move(parts));
  return absl::OkStatus();
}

}  // namespace

absl::Status ReadImages(const Plan& plan, const RunOptions& options, RunData& data) {
  const Recipe& recipe = plan.recipe;
  Folders folders{plan.source.folder(), SourcesOf(options)};
  for (const std::filesystem::path& path : folders.paths) {
    ASSIGN_OR_RETURN(const data::ImageFolder folder, data::ListImages(path));
    folders.available.push_back(std::ssize(folder.files));
  }
  Samples::Summary counts;
  const Shares calibrated = data::ShareEvenly(folders.available, recipe.samples, "images", counts);
  data.warnings = counts.warnings;
  ASSIGN_OR_RETURN(data.calibration, folders.Take(calibrated));

  // The paper tunes on the images as they come, which leaves none that is sure to be unseen.
  if (recipe.tune_epochs > 0 &&
      (recipe.revision == 1 || !TraitsOf(recipe.solver.method).serves_model)) {
    ASSIGN_OR_RETURN(data.tuning, folders.Take(folders.Share(recipe.tune_samples)));
    return absl::OkStatus();
  }
  // These are set aside with or without the check, so that it changes no result.
  const Shares checked =
      folders.Share(SizeHeldOut(plan, data.calibration->size(), plan.model.max_tokens).count);
  if (options.held_out_check) {
    // An image that the run does not need is no reason to refuse it.
    if (auto held_out = folders.Take(checked, {calibrated}); held_out.ok()) {
      data.held_out = *std::move(held_out);
      data.held_out_source = "the calibration images";
    } else {
      data.warnings.push_back(absl::StrCat("no held-out check: ", held_out.status().message()));
    }
  }
  return recipe.tune_epochs > 0
             ? TakeForTuning(folders, recipe.tune_samples, calibrated, checked, data)
             : absl::OkStatus();
}

}  // namespace beacon
