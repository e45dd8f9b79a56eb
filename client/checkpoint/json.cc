#include "client/checkpoint/json.h"

#include <absl/container/flat_hash_map.h>
#include <absl/strings/escaping.h>

#include <utility>
#include <vector>

#include "client/checkpoint/file.h"
#include "common/status.h"

namespace beacon {
namespace {

// The library's own builder has no limits, and takes quadratic time on an ordered object's keys.
class Builder final : public Json::json_sax_t {
 public:
  bool null() override { return Add(nullptr); }
  bool boolean(bool value) override { return Add(value); }
  bool number_integer(int64_t value) override { return Add(value); }
  bool number_unsigned(uint64_t value) override { return Add(value); }
  bool number_float(double value, const std::string& /*text*/) override { return Add(value); }
  bool string(std::string& value) override { return Add(std::move(value)); }
  bool binary(Json::binary_t& /*value*/) override { return false; }
  bool start_object(size_t /*size*/) override { return Begin(Json::object()); }
  bool start_array(size_t /*size*/) override { return Begin(Json::array()); }
  bool end_object() override { return End(); }
  bool end_array() override { return End(); }

  bool key(std::string& name) override {
    open_.back().key = std::move(name);
    return true;
  }

  bool parse_error(size_t position, const std::string& token,
                   const Json::exception& /*error*/) override {
    constexpr size_t kShown = 24;
    const std::string end = token.substr(token.size() > kShown ? token.size() - kShown : 0);
    return Fail(Invalid("not valid JSON at byte ", position, ", near '", absl::CEscape(end), "'"));
  }

  absl::StatusOr<Json> Finish() && {
    RETURN_IF_ERROR(status_);
    if (!root_.is_object()) return Invalid("not a JSON object");
    return absl::StatusOr<Json>(absl::in_place, std::move(root_));
  }

 private:
  struct Container {
    Json value;
    std::string key;
    absl::flat_hash_map<std::string, size_t> positions;
  };

  bool Fail(absl::Status status) {
    status_ = std::move(status);
    return false;
  }

  bool Begin(Json empty) {
    if (open_.size() == kMaxJsonDepth) {
      return Fail(Invalid("JSON nested more than ", kMaxJsonDepth, " deep"));
    }
    open_.emplace_back().value = std::move(empty);
    return true;
  }

  bool End() {
    Json value = std::move(open_.back().value);
    open_.pop_back();
    return Add(std::move(value));
  }

  bool Add(Json value) {
    if (++values_ > kMaxJsonValues) {
      return Fail(Invalid("JSON with more than ", kMaxJsonValues, " values"));
    }
    if (open_.empty()) {
      root_ = std::move(value);
    } else if (Container& parent = open_.back(); parent.value.is_array()) {
      parent.value.push_back(std::move(value));
    } else {
      // As in Python, a repeated key keeps its first place and its last value.
      auto& members = parent.value.get_ref<Json::object_t&>();
      const auto [entry, is_new] = parent.positions.try_emplace(parent.key, members.size());
      if (is_new) members.emplace_back(parent.key, nullptr);
      (members.begin() + entry->second)->second = std::move(value);
    }
    return true;
  }

  std::vector<Container> open_;
  Json root_;
  int64_t values_ = 0;
  absl::Status status_;
};

}  // namespace

absl::StatusOr<Json> ParseJson(std::string_view text) {
  Builder builder;
  Json::sax_parse(text, &builder);
  return std::move(builder).Finish();
}

absl::StatusOr<Json> ReadJson(const std::filesystem::path& path) {
  ASSIGN_OR_RETURN(const auto file, File::Open(path));
  if (file->size() > kMaxJsonBytes) {
    return Invalid(path.string(), " is larger than the limit of ", kMaxJsonBytes >> 20, " MiB");
  }
  ASSIGN_OR_RETURN(const std::string text, file->ReadText(0, file->size()));
  absl::StatusOr<Json> json = ParseJson(text);
  if (!json.ok()) return About(path.string(), json.status());
  return json;
}

const Json& Member(const Json& object, const std::string& key) {
  static const Json& null = *new Json();
  const auto found = object.find(key);
  return found == object.end() ? null : *found;
}

std::string Quote(const Json& value) {
  constexpr size_t kShown = 120;
  const std::string text =
      value.dump(-1, ' ', /*ensure_ascii=*/true, Json::error_handler_t::replace);
  return text.size() > kShown ? text.substr(0, kShown) + "..." : text;
}

}  // namespace beacon
