#include "client/data/preprocessing.h"

#include <algorithm>
#include <cmath>

#include "client/data/files.h"
#include "client/data/tokenizer/spec.h"
#include "common/status.h"

namespace beacon::data {
namespace {

using image::Filter;
using image::Size;
using tokenizer::Json;
using tokenizer::Member;
using tokenizer::MemberOr;
using tokenizer::Unsupported;
using Colours = std::array<float, 3>;

constexpr int64_t kMaxEdge = 8192;

// A number, or a list of one or three.
Colours ReadColours(const Json& value, const Colours& fallback) {
  if (value.is_null()) return fallback;
  if (value.size() != 1) return value.get<Colours>();
  const auto all = (value.is_array() ? value.front() : value).get<float>();
  return {all, all, all};
}

// One number for a square, [height, width], or an object with those names.
Size ReadSize(const Json& value, Size fallback) {
  if (value.is_null()) return fallback;
  if (value.is_number()) return {value.get<int>(), value.get<int>()};
  if (value.is_array()) return {value.at(0).get<int>(), value.at(1).get<int>()};
  return {value.at("height").get<int>(), value.at("width").get<int>()};
}

absl::Status SetValues(double scale, const Colours& mean, const Colours& deviation,
                       Preprocessing& steps) {
  for (int c = 0; c < 3; ++c) {
    for (int level = 0; level < 256; ++level) {
      steps.values[c][level] = (static_cast<float>(level * scale) - mean[c]) / deviation[c];
      if (!std::isfinite(steps.values[c][level])) {
        return Invalid("a mean of ", mean[c], " and a std of ", deviation[c],
                       " give no finite values");
      }
    }
  }
  return absl::OkStatus();
}

absl::StatusOr<Filter> ReadFilter(const std::string& name) {
  if (name == "bilinear") return Filter::kBilinear;
  if (name == "bicubic") return Filter::kBicubic;
  if (name == "lanczos") return Filter::kLanczos;
  return Unsupported("the interpolation", name);
}

absl::Status ReadTimm(const Json& config, Preprocessing& steps) {
  const auto input = MemberOr(config, "input_size", std::array{3, 224, 224});
  if (input[0] != 3) return Unsupported("the number of colour channels", absl::StrCat(input[0]));
  steps.crop = {input[1], input[2]};
  const double share = MemberOr(config, "crop_pct", 0.875);
  if (share < 0.01 || share > 1) return Unsupported("the crop_pct", absl::StrCat(share));
  steps.resized = {static_cast<int64_t>(input[1] / share), static_cast<int64_t>(input[2] / share)};
  if (const auto mode = MemberOr<std::string>(config, "crop_mode", "center"); mode == "center") {
    steps.fit =
        input[1] == input[2] ? Preprocessing::Fit::kShorterEdge : Preprocessing::Fit::kCover;
  } else if (mode != "squash") {
    return Unsupported("the crop_mode", mode);
  }
  steps.round_margin_to_even = true;
  ASSIGN_OR_RETURN(steps.filter,
                   ReadFilter(MemberOr<std::string>(config, "interpolation", "bicubic")));
  return SetValues(1.0 / 255, ReadColours(Member(config, "mean"), {0.485F, 0.456F, 0.406F}),
                   ReadColours(Member(config, "std"), {0.229F, 0.224F, 0.225F}), steps);
}

absl::Status ReadTransformers(const Json& config, Size usual, Preprocessing& steps) {
  const auto type = MemberOr(config, "image_processor_type",
                             MemberOr<std::string>(config, "feature_extractor_type", "ViT"));
  const bool deit = type.starts_with("DeiT");
  if (!deit && !type.starts_with("ViT")) return Unsupported("the image processor", type);
  if (!MemberOr(config, "do_resize", true)) return Unsupported("turning off", "do_resize");

  const Json& size = Member(config, "size");
  if (!Member(size, "longest_edge").is_null()) return Unsupported("a size by", "longest_edge");
  const Json& shorter = Member(size, "shortest_edge");
  if (!shorter.is_null()) steps.fit = Preprocessing::Fit::kShorterEdge;
  steps.resized = ReadSize(shorter.is_null() ? size : shorter, deit ? Size{256, 256} : usual);
  steps.crop = steps.resized;
  if (MemberOr(config, "do_center_crop", deit)) {
    steps.crop = ReadSize(Member(config, "crop_size"), usual);
  } else if (!shorter.is_null()) {
    return Unsupported("without do_center_crop, a size by", "shortest_edge");
  }

  // Pillow's numbers for its filters.
  constexpr std::array kFilters = {"nearest", "lanczos", "bilinear", "bicubic", "box", "hamming"};
  const size_t number = MemberOr(config, "resample", deit ? 3U : 2U);
  ASSIGN_OR_RETURN(steps.filter,
                   ReadFilter(number < kFilters.size() ? kFilters[number] : absl::StrCat(number)));

  const double scale =
      MemberOr(config, "do_rescale", true) ? MemberOr(config, "rescale_factor", 1.0 / 255) : 1;
  if (!MemberOr(config, "do_normalize", true)) return SetValues(scale, {0, 0, 0}, {1, 1, 1}, steps);
  constexpr Colours kHalf = {0.5, 0.5, 0.5};
  return SetValues(scale, ReadColours(Member(config, "image_mean"), kHalf),
                   ReadColours(Member(config, "image_std"), kHalf), steps);
}

absl::Status Read(const Json& config, const Json& processor, Preprocessing& steps) {
  try {
    if (config.contains("architecture")) {
      // Older timm folders have these settings at the top level.
      RETURN_IF_ERROR(ReadTimm(
          config.contains("pretrained_cfg") ? config.at("pretrained_cfg") : config, steps));
    } else {
      RETURN_IF_ERROR(
          ReadTransformers(processor, ReadSize(Member(config, "image_size"), {224, 224}), steps));
    }
  } catch (const Json::exception& error) {
    return Invalid("a setting is missing or has the wrong type: ", tokenizer::JsonProblem(error));
  }
  const auto fits = [](int64_t crop, int64_t edge) {
    return 0 < crop && crop <= edge && edge <= kMaxEdge;
  };
  if (fits(steps.crop.height, steps.resized.height) &&
      fits(steps.crop.width, steps.resized.width)) {
    return absl::OkStatus();
  }
  return Invalid("a crop of ", steps.crop.height, " by ", steps.crop.width,
                 " must lie within the size of ", steps.resized.height, " by ", steps.resized.width,
                 ", and that within ", kMaxEdge, " a side");
}

}  // namespace

absl::StatusOr<Preprocessing> Preprocessing::Load(const std::filesystem::path& model_dir,
                                                  std::vector<std::string>& warnings) {
  ASSIGN_OR_RETURN(const Json config, ReadJsonIfPresent(model_dir / "config.json"));
  ASSIGN_OR_RETURN(const Json processor, ReadJsonIfPresent(model_dir / "preprocessor_config.json"));
  if (processor.is_null() && !config.contains("architecture")) {
    if (!config.contains("image_size")) {
      return Invalid(Shown(model_dir),
                     ": no config.json or preprocessor_config.json there says how to ",
                     "prepare images; a language model needs text");
    }
    warnings.emplace_back(
        "the model has no preprocessor_config.json; images are prepared with ViTImageProcessor's "
        "defaults");
  }
  Preprocessing steps;
  const absl::Status status = Read(config, processor, steps);
  if (status.ok()) return steps;
  return absl::Status(status.code(), absl::StrCat("the image preprocessing in ", Shown(model_dir),
                                                  ": ", status.message(),
                                                  "; change that setting in a copy of the model"));
}

image::Image Preprocessing::Frame(const image::Image& source) const {
  const auto [height, width] = source.size;
  Size size = resized;
  if (fit == Fit::kShorterEdge) {
    const int64_t shorter = std::min(height, width);
    size = {resized.height * height / shorter, resized.width * width / shorter};
  } else if (fit == Fit::kCover) {
    const double ratio = std::min(static_cast<double>(height) / resized.height,
                                  static_cast<double>(width) / resized.width);
    size = {std::llrint(height / ratio), std::llrint(width / ratio)};
  }
  const auto half = [this](int64_t margin) -> int64_t {
    return round_margin_to_even ? std::llrint(margin / 2.0) : margin / 2;
  };
  return ResizeAndCrop(source, size, filter,
                       {half(size.height - crop.height), half(size.width - crop.width), crop});
}

void Preprocessing::Normalize(const image::Image& framed, float* planes) const {
  for (size_t c = 0; c < 3; ++c) {
    for (size_t at = c; at < framed.pixels.size(); at += 3)
      *planes++ = values[c][framed.pixels[at]];
  }
}

}  // namespace beacon::data
