#include "client/data/image_folder.h"

#include <absl/strings/ascii.h>
#include <absl/strings/numbers.h>
#include <absl/strings/str_split.h>

#include <algorithm>
#include <map>
#include <optional>
#include <set>
#include <system_error>
#include <utility>

#include "client/data/files.h"
#include "client/data/text_file.h"
#include "client/data/tokenizer/spec.h"
#include "client/data/tokenizer/strings.h"
#include "common/status.h"

namespace beacon::data {
namespace {

namespace fs = std::filesystem;
using tokenizer::Json;
using tokenizer::Member;
using tokenizer::Quoted;

constexpr char kLabelsFile[] = "labels.txt";

struct Classes {
  int64_t count = 0;  // 0 if the config does not say.
  std::map<std::string, int64_t> by_name;

  bool Has(int64_t label) const { return label >= 0 && (count == 0 || label < count); }
};

std::optional<int64_t> Number(absl::string_view text) {
  int64_t number = 0;
  return absl::SimpleAtoi(text, &number) ? std::optional(number) : std::nullopt;
}

Classes ReadClasses(const Json& config) {
  Classes classes;
  // transformers' object is keyed by class, and the items of timm's list by their positions.
  const Json& names = Member(config, config.contains("id2label") ? "id2label" : "label_names");
  for (const auto& item : names.items()) {
    if (item.value().is_string()) classes.by_name[item.value()] = Number(item.key()).value_or(-1);
  }
  const Json& count = Member(config, "num_classes");
  classes.count = count.is_number_unsigned() ? count.get<int64_t>() : names.size();
  return classes;
}

// "name class", where the name may hold spaces, and a comma or semicolon may part the two.
absl::StatusOr<std::pair<std::string, int64_t>> ParseLine(absl::string_view line,
                                                          const Classes& classes) {
  const size_t gap = line.find_last_of(" \t,;");
  const size_t name_end = gap == line.npos ? gap : line.find_last_not_of(" \t,;", gap);
  const std::optional<int64_t> label =
      name_end == line.npos ? std::nullopt : Number(line.substr(gap + 1));
  if (!label) {
    return Invalid(Quoted(std::string(line)),
                   " is not a file name and a class number, as \"cat.jpg 281\" is");
  }
  if (!classes.Has(*label)) {
    return Invalid("the model has no class ", *label, "; its classes count from 0",
                   classes.count == 0 ? "" : absl::StrCat(" to ", classes.count - 1));
  }
  std::string name(line.substr(0, name_end + 1));
  if (name.size() > 2 && name.front() == '"' && name.back() == '"')
    name = name.substr(1, name.size() - 2);
  return std::pair(name, *label);
}

absl::Status LabelFromList(const fs::path& root, const Classes& classes, ImageFolder& folder) {
  ASSIGN_OR_RETURN(const std::string text, ReadTextFile(root / kLabelsFile));
  const auto find = [&](const std::string& name) {
    const fs::path path = root / fs::path(name).lexically_normal();
    return std::binary_search(folder.files.begin(), folder.files.end(), path) ? path : fs::path();
  };
  std::map<fs::path, int64_t> labels;
  const auto add = [&](absl::string_view line) -> absl::Status {
    ASSIGN_OR_RETURN(const auto entry, ParseLine(line, classes));
    const auto& [name, label] = entry;
    fs::path path = find(name);
    if (path.empty()) path = find(tokenizer::ReplaceAll(name, "\\", "/"));
    if (path.empty()) {
      return Invalid("the folder has no JPEG or PNG file ", Quoted(name),
                     "; add it or remove the line");
    }
    if (labels.try_emplace(path, label).first->second != label) {
      return Invalid(Quoted(name), " has another class further up; keep one line");
    }
    return absl::OkStatus();
  };
  int64_t number = 0;
  for (absl::string_view line : absl::StrSplit(text, '\n')) {
    ++number;
    line = absl::StripAsciiWhitespace(line);
    if (const absl::Status status = line.empty() ? absl::OkStatus() : add(line); !status.ok()) {
      return About(absl::StrCat(Shown(root / kLabelsFile), ": line ", number), status);
    }
  }
  if (labels.empty())
    return Invalid(Shown(root / kLabelsFile), ": is empty; fill it in or remove it");
  if (labels.size() < folder.files.size()) {
    folder.warnings.push_back(absl::StrCat("images that labels.txt does not list were skipped: ",
                                           folder.files.size() - labels.size()));
  }
  folder.files.clear();
  for (const auto& [path, label] : labels) {
    folder.files.push_back(path);
    folder.labels.push_back(label);
  }
  return absl::OkStatus();
}

// Folder names are the model's own class names, or else class numbers, or else count in sorted
// order.
absl::StatusOr<std::map<std::string, int64_t>> NumberFolders(const std::set<std::string>& names,
                                                             const Classes& classes,
                                                             std::vector<std::string>& warnings) {
  std::map<std::string, int64_t> named;
  std::map<std::string, int64_t> numbered;
  std::map<std::string, int64_t> sorted;
  for (const std::string& name : names) {
    if (classes.by_name.contains(name)) named[name] = classes.by_name.at(name);
    if (const auto number = Number(name); number && classes.Has(*number)) numbered[name] = *number;
    sorted.emplace(name, sorted.size());
  }
  if (named.size() == names.size()) return named;
  if (numbered.size() == names.size()) return numbered;
  const std::string counts =
      absl::StrCat(names.size(), " class folders for the model's ", classes.count, " classes");
  if (!classes.Has(std::ssize(names) - 1))
    return Invalid("there are ", counts, "; give this model's data");
  if (std::ssize(names) < classes.count) {
    warnings.push_back(
        absl::StrCat("there are only ", counts, ", numbered from 0 in sorted order; if that is ",
                     "wrong, name each folder by its class number or add a labels.txt"));
  }
  return sorted;
}

absl::Status LabelFromFolders(const fs::path& root, const Classes& classes, ImageFolder& folder) {
  std::vector<fs::path> files;
  std::vector<std::string> names;
  for (const fs::path& file : folder.files) {
    const fs::path inside = file.lexically_relative(root);
    if (!inside.has_parent_path()) continue;
    files.push_back(file);
    names.push_back(*inside.begin());
  }
  const size_t loose = folder.files.size() - files.size();
  if (loose > files.size()) return absl::OkStatus();  // A flat folder.
  const auto numbers = NumberFolders({names.begin(), names.end()}, classes, folder.warnings);
  RETURN_IF_ERROR(About(Shown(root), numbers.status()));
  if (loose > 0)
    folder.warnings.push_back(
        absl::StrCat("images outside the class folders were skipped: ", loose));
  folder.files = std::move(files);
  for (const std::string& name : names) folder.labels.push_back(numbers->at(name));
  return absl::OkStatus();
}

}  // namespace

absl::StatusOr<ImageFolder> ListImages(const fs::path& path) {
  ASSIGN_OR_RETURN(const std::vector<fs::path> files, ListFiles(path));
  ImageFolder folder;
  std::vector<fs::path> others;
  for (const fs::path& file : files) {
    if (HasImageSuffix(file)) {
      folder.files.push_back(file);
    } else if (file.filename() != kLabelsFile) {
      others.push_back(file);
    }
  }
  if (folder.files.empty()) {
    const absl::StatusOr<std::string> head = files.empty() ? "" : ReadHead(files.front());
    const bool is_text = head.ok() && !head->empty() && !LooksBinary(*head);
    return Invalid(Shown(path),
                   is_text ? ": holds text, but this is a vision model" : ": holds no images",
                   "; give a folder of JPEG or PNG files");
  }
  if (!others.empty()) {
    folder.warnings.push_back(absl::StrCat("files not named as JPEG or PNG were skipped: ",
                                           others.size(), ", such as ", Shown(others.front())));
  }
  return folder;
}

absl::Status AddLabels(const fs::path& path, const fs::path& model_dir, ImageFolder& folder) {
  ASSIGN_OR_RETURN(const Json config, ReadJsonIfPresent(model_dir / "config.json"));
  std::error_code absent;
  return fs::exists(path / kLabelsFile, absent)
             ? LabelFromList(path, ReadClasses(config), folder)
             : LabelFromFolders(path, ReadClasses(config), folder);
}

}  // namespace beacon::data
