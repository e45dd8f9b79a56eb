#include "client/sample/prompts.h"

#include <absl/strings/str_join.h>

#include <algorithm>
#include <span>
#include <utility>

#include "client/data/corpus.h"
#include "client/data/files.h"
#include "client/data/selection.h"
#include "common/status.h"

namespace beacon::sample {
namespace {

using tokenizer::Json;
using tokenizer::Member;

constexpr char kPrompts[] =
#include "prompts.json.inc"
    ;

// For templates that print the date, so that the samples do not depend on the day: 2025-01-15.
constexpr int64_t kFixedTime = 1'736'942'400;

// Not std::shuffle, whose order differs between standard libraries.
void Shuffle(std::vector<Ids>& prompts, std::mt19937_64& random) {
  for (size_t left = prompts.size(); left > 1; --left) {
    std::swap(prompts[left - 1], prompts[random() % left]);
  }
}

}  // namespace

absl::StatusOr<Prompts> Prompts::Load(const std::filesystem::path& model_dir, int64_t vocabulary,
                                      uint64_t seed, const std::stop_token& stop) {
  Prompts prompts;
  prompts.vocabulary_ = vocabulary;
  for (const char* name : {"config.json", "generation_config.json"}) {
    ASSIGN_OR_RETURN(const Json config, data::ReadJsonIfPresent(model_dir / name));
    for (const Json* part : {&config, &Member(config, "text_config")}) {
      // One id or a list of them. The loop takes a number as a list of itself.
      for (const Json& id : Member(*part, "eos_token_id")) {
        if (id.is_number_integer()) prompts.stops_.push_back(id);
      }
    }
  }
  absl::Status encoded = prompts.Encode(model_dir, stop);
  if (absl::IsCancelled(encoded)) return encoded;
  if (!encoded.ok()) {
    prompts.warnings_.push_back(
        absl::StrCat(prompts.openings_.empty() ? "each sampled text starts from a random token, as "
                                               : "no conversations are sampled, as ",
                     encoded.message()));
  }
  // A tokenizer may have more tokens than the model has embeddings.
  const auto is_outside = [&](const Ids& ids) {
    return std::ranges::any_of(ids, [&](int32_t id) { return id >= vocabulary; });
  };
  std::mt19937_64 random(seed);
  for (std::vector<Ids>* list : {&prompts.openings_, &prompts.questions_}) {
    std::erase_if(*list, [&](const Ids& ids) { return ids.empty() || is_outside(ids); });
    Shuffle(*list, random);
  }
  if (is_outside(prompts.bos_)) prompts.bos_.clear();
  return prompts;
}

absl::Status Prompts::Encode(const std::filesystem::path& model_dir, const std::stop_token& stop) {
  ASSIGN_OR_RETURN(data::Encoder encoder,
                   data::Encoder::Load(model_dir, {.now = kFixedTime, .stop = stop}));
  tokenizer::Tokenizer& tokenizer = encoder.tokenizer();
  bos_ = encoder.opening();
  if (const auto& named = tokenizer.named_tokens(); named.contains("eos_token")) {
    RETURN_IF_ERROR(tokenizer.EncodeBare(named.at("eos_token"), stops_));
  }
  const Json texts = Json::parse(kPrompts);
  const std::vector<std::string> openings = texts.at("openings");
  for (const std::string& text : openings) {
    RETURN_IF_ERROR(tokenizer.EncodeBare(text, openings_.emplace_back(bos_)));
  }
  if (!encoder.has_template()) return absl::OkStatus();
  for (const Json& question : texts.at("questions")) {
    const Json turn = {{"role", "user"}, {"content", question}};
    const Json chat = {{"messages", Json::array({turn})}, {"add_generation_prompt", true}};
    Ids ids;
    RETURN_IF_ERROR(encoder.AddChat(chat.dump(), ids));
    if (!std::ranges::equal(bos_, std::span(ids).first(std::min(bos_.size(), ids.size())))) {
      ids.insert(ids.begin(), bos_.begin(), bos_.end());
    }
    questions_.push_back(std::move(ids));
  }
  return absl::OkStatus();
}

Ids Prompts::Get(uint64_t number, std::mt19937_64& random) const {
  const uint64_t round = number / 6;
  const uint64_t turn = number % 6;
  const uint64_t openings = questions_.empty() ? 5 : 3;  // In each round.
  if (turn < openings && !openings_.empty()) {
    return openings_[(round * openings + turn) % openings_.size()];
  }
  if (turn >= openings && turn < 5) return questions_[(round * 2 + turn - 3) % questions_.size()];
  Ids ids = bos_;
  do {
    ids.resize(bos_.size());
    ids.push_back(static_cast<int32_t>(random() % vocabulary_));
  } while (vocabulary_ > 1 && !bos_.empty() && ids.back() == bos_.front());
  return ids;
}

bool Prompts::IsStop(int32_t id) const { return std::ranges::count(stops_, id) > 0; }

absl::StatusOr<Ids> BuiltInWindows(const std::filesystem::path& model_dir, int64_t vocabulary,
                                   int64_t count, int64_t tokens) {
  absl::StatusOr<data::Encoder> encoder = data::Encoder::Load(model_dir);
  if (!encoder.ok()) return Ids();
  data::Corpus corpus = {.opening = encoder->opening()};
  for (const std::vector<std::string> texts : Json::parse(kPrompts)) {
    RETURN_IF_ERROR(encoder->AddText(absl::StrJoin(texts, "\n\n"), corpus.ids));
  }
  Ids windows;
  for (const int64_t index : data::EvenlySpaced(std::ssize(corpus.ids) / tokens, count)) {
    corpus.AppendWindow(index, tokens, windows);
  }
  return windows.empty() || std::ranges::max(windows) < vocabulary ? windows : Ids();
}

}  // namespace beacon::sample
