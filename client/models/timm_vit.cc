#include <absl/strings/numbers.h>
#include <absl/strings/str_cat.h>
#include <absl/strings/str_split.h>

#include <algorithm>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "client/models/families.h"
#include "client/models/vit.h"

namespace beacon {
namespace {

struct Size {
  const char* name;
  int64_t width;
  int64_t depth;
  int64_t heads;
  double mlp_ratio = 4;
};

constexpr Size kSizes[] = {
    {"tiny", 192, 12, 3},
    {"xsmall", 256, 10, 4},
    {"small", 384, 12, 6},
    {"medium", 512, 12, 8},
    {"betwixt", 640, 12, 10},
    {"base", 768, 12, 12},
    {"large", 1024, 24, 16},
    {"huge", 1280, 32, 16},
    {"giant", 1408, 40, 16, 48.0 / 11},
    {"gigantic", 1664, 48, 16, 64.0 / 13},
};

// A timm config has only a name, such as deit_base_distilled_patch16_384, and departures from it.
struct Architecture {
  Size size = kSizes[0];
  int64_t patch = 0;
  int64_t image = 0;
  std::set<std::string> words;
};

std::optional<Architecture> ParseName(const std::string& name) {
  const std::vector<std::string> words = absl::StrSplit(name.substr(0, name.find('.')), '_');
  if (words.size() < 2 || (words[0] != "vit" && words[0] != "deit" && words[0] != "deit3")) {
    return std::nullopt;
  }
  const Size* size = std::ranges::find(kSizes, words[1], &Size::name);
  if (size == std::end(kSizes)) return std::nullopt;
  Architecture result{.size = *size, .words = {words[0]}};
  for (size_t i = 2; i < words.size(); ++i) {
    const std::string& word = words[i];
    if (word == "distilled" || word == "miil" || word == "clip" || word == "quickgelu") {
      result.words.insert(word);
    } else if (word.starts_with("patch") ? !absl::SimpleAtoi(word.substr(5), &result.patch)
                                         : !absl::SimpleAtoi(word, &result.image)) {
      return std::nullopt;
    }
  }
  if (std::min(result.patch, result.image) < 1 || std::max(result.patch, result.image) > kMaxSize) {
    return std::nullopt;
  }
  return result;
}

// Every argument goes to the model's constructor, so one that we do not know may change anything.
void CheckArguments(const Config& arguments) {
  const std::set<std::string> understood = {
      "img_size",  "patch_size", "num_classes", "global_pool",     "embed_dim",      "depth",
      "num_heads", "mlp_ratio",  "qkv_bias",    "init_values",     "no_embed_class", "pre_norm",
      "fc_norm",   "fix_init",   "weight_init", "dynamic_img_size"};
  const Json fixed = {{"in_chans", 3},       {"class_token", true}, {"reg_tokens", 0},
                      {"qk_norm", false},    {"proj_bias", true},   {"final_norm", true},
                      {"pos_embed", "learn"}};
  for (const auto& [key, value] : arguments.json().items()) {
    const bool is_dropout = key.find("drop_") != std::string::npos && key.ends_with("_rate");
    if (!is_dropout && !understood.contains(key)) arguments.Require(key, Member(fixed, key));
  }
}

VitNames TimmNames() {
  return {.patch_projection = "patch_embed.proj",
          .leading_tokens = {"cls_token"},
          .positions = "pos_embed",
          .blocks = "blocks.",
          .attention_norm = "norm1",
          .qkv = {"attn.qkv"},
          .attention_output = "attn.proj",
          .mlp_norm = "norm2",
          .mlp_input = "mlp.fc1",
          .mlp_output = "mlp.fc2",
          .final_norm = "norm",
          .heads = {"head"}};
}

void ReadSizes(const Config& config, const Architecture& named, Vit& vit) {
  const Config arguments = config.Child("model_args");
  // Older folders keep pretrained_cfg's keys at the top.
  const Config trained = config.Has("pretrained_cfg") ? config.Child("pretrained_cfg") : config;
  vit.image =
      arguments.Extent("img_size", trained.Extent("input_size", {named.image, named.image}));
  vit.patch = arguments.Extent("patch_size", {named.patch, named.patch});
  vit.width = arguments.Size("embed_dim", named.size.width);
  vit.depth = arguments.Integer("depth", named.size.depth, 1, kMaxDepth);
  vit.heads = arguments.Size("num_heads", named.size.heads);
  if (vit.width % vit.heads != 0) arguments.Refuse("num_heads", "it must divide embed_dim");
  vit.mlp_width = static_cast<int64_t>(std::min<double>(
      vit.width * arguments.Positive("mlp_ratio", named.size.mlp_ratio), kMaxSize));
  const Config& labels = arguments.Has("num_classes") ? arguments
                         : config.Has("num_classes")  ? config
                                                      : trained;
  if (labels.Get("num_classes") == 0) {
    labels.Refuse("num_classes", "Beacon needs a classifier; use a variant that has a head");
  }
  vit.classes = labels.Size("num_classes", 1000);
}

}  // namespace

Model DescribeTimmVit(const Config& config, const Checkpoint& /*checkpoint*/) {
  const std::optional<Architecture> named = ParseName(config.Text("architecture", ""));
  if (!named) {
    config.Refuse(
        "architecture",
        absl::StrCat(
            "of timm's models Beacon runs the plain ViT, DeiT and DeiT-III families, such as "
            "deit3_base_patch16_224; ",
            kUsePython));
    return {};
  }
  const auto is = [&](const char* word) { return named->words.contains(word); };
  const Config arguments = config.Child("model_args");
  CheckArguments(arguments);

  Vit vit{.names = TimmNames()};
  ReadSizes(config, *named, vit);
  vit.nonlinearity =
      ReadNonlinearity(arguments, "act_layer", is("quickgelu") ? "quick_gelu" : "gelu");
  vit.norm_epsilon = is("clip") ? 1e-5 : 1e-6;
  vit.qkv_bias = arguments.Flag("qkv_bias", !is("miil"));
  vit.leading_positions = !arguments.Flag("no_embed_class", is("deit3"));
  if (arguments.Flag("pre_norm", is("clip"))) {
    vit.names.embedding_norm = "norm_pre";
    vit.patch_bias = false;
  }
  if (arguments.json().contains("init_values")
          ? arguments.Has("init_values") && arguments.Get("init_values") != 0
          : is("deit3")) {
    vit.names.attention_gain = "ls1.gamma";
    vit.names.mlp_gain = "ls2.gamma";
  }
  if (is("distilled")) {
    vit.names.leading_tokens.emplace_back("dist_token");
    vit.names.heads.emplace_back("head_dist");
  }
  const Config& pooling = arguments.Has("global_pool") ? arguments : config;
  vit.mean_pool = !is("distilled") && pooling.Get("global_pool") == "avg";
  if (vit.mean_pool) {
    vit.names.final_norm = "fc_norm";
  } else {
    pooling.Require("global_pool", "token");
  }
  arguments.Require("fc_norm", vit.mean_pool);
  return BuildVit(vit, arguments);
}

}  // namespace beacon
