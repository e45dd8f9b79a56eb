#include "client/data/files.h"

#include <absl/strings/ascii.h>
#include <absl/strings/escaping.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <fstream>
#include <set>
#include <system_error>
#include <utility>

#include "client/data/tokenizer/spec.h"
#include "common/status.h"

namespace beacon::data {
namespace {

namespace fs = std::filesystem;

constexpr int64_t kMaxJsonBytes = int64_t{256} << 20;
constexpr size_t kMaxFiles = 20'000'000;

absl::Status Unreadable(const fs::path& path, int error) {
  return absl::ErrnoToStatus(error == 0 ? EIO : error, Shown(path) + ": cannot be read");
}

absl::StatusOr<std::string> ReadUpTo(const fs::path& path, size_t limit, size_t expected) {
  std::ifstream file(path, std::ios::binary);
  if (!file) return Unreadable(path, errno);
  std::string bytes;
  // One byte more than expected meets the end of the file in the first read.
  for (size_t size = expected + 1; file && bytes.size() < limit; size *= 2) {
    const size_t have = bytes.size();
    bytes.resize(std::min(size, limit));
    file.read(bytes.data() + have, bytes.size() - have);
    bytes.resize(have + file.gcount());
  }
  if (file.bad()) return Unreadable(path, errno);
  return bytes;
}

// `above` holds the folders that the walk is inside, so that a link back to one is not followed.
absl::Status Walk(const fs::path& folder, std::set<fs::path>& above, std::vector<fs::path>& files) {
  std::error_code error;
  const auto [place, is_new] = above.insert(fs::canonical(folder, error));
  if (!is_new) return absl::OkStatus();
  std::vector<fs::directory_entry> entries;
  for (fs::directory_iterator at(folder, error); at != fs::directory_iterator();
       at.increment(error)) {
    const std::string name = at->path().filename();
    if (!name.starts_with('.') && name != "__MACOSX" && name != "lost+found")
      entries.push_back(*at);
  }
  if (error) return Unreadable(folder, error.value());
  std::sort(entries.begin(), entries.end());
  for (const fs::directory_entry& entry : entries) {
    if (entry.is_directory(error)) {
      RETURN_IF_ERROR(Walk(entry, above, files));
    } else if (!entry.is_other(error)) {  // A dangling link stays, to be named when it is read.
      files.push_back(entry);
    }
    if (files.size() > kMaxFiles) {
      return Invalid(Shown(folder), ": more than ", kMaxFiles, " files; give a smaller folder");
    }
  }
  above.erase(place);
  return absl::OkStatus();
}

}  // namespace

std::string Shown(const fs::path& path) { return absl::Utf8SafeCEscape(path.string()); }

absl::StatusOr<std::string> ReadBytes(const fs::path& path, int64_t max_bytes) {
  std::error_code no_size;
  const uintmax_t size = fs::file_size(path, no_size);
  if (no_size || std::cmp_less_equal(size, max_bytes)) {
    ASSIGN_OR_RETURN(std::string bytes, ReadUpTo(path, max_bytes + 1, no_size ? 4096 : size));
    if (std::cmp_less_equal(bytes.size(), max_bytes)) return bytes;
  }
  return Invalid(Shown(path), ": is over the limit of ", max_bytes >> 20,
                 " MiB; give a smaller file");
}

absl::StatusOr<std::string> ReadHead(const fs::path& path) { return ReadUpTo(path, 1024, 1024); }

absl::StatusOr<nlohmann::json> ReadJsonIfPresent(const fs::path& path) {
  if (std::error_code error; !fs::exists(fs::symlink_status(path, error))) return nlohmann::json();
  ASSIGN_OR_RETURN(const std::string bytes, ReadBytes(path, kMaxJsonBytes));
  if (bytes.starts_with("version https://git-lfs")) {
    return Invalid(Shown(path), ": is a Git LFS pointer, not the file; run `git lfs pull`");
  }
  std::string problem = "not an object";
  try {
    nlohmann::json json = nlohmann::json::parse(bytes);
    if (json.is_object()) return json;
  } catch (const nlohmann::json::exception& error) {
    problem = tokenizer::JsonProblem(error);
  }
  return Invalid(Shown(path), ": is damaged (", problem, "); download it again");
}

absl::StatusOr<std::vector<fs::path>> ListFiles(const fs::path& path) {
  std::error_code error;
  if (!fs::is_directory(path, error)) {
    if (error) return Unreadable(path, error.value());
    return std::vector{path};
  }
  std::set<fs::path> above;
  std::vector<fs::path> files;
  RETURN_IF_ERROR(Walk(path, above, files));
  return files;
}

std::string BinaryFormat(std::string_view head) {
  constexpr std::array<std::pair<std::string_view, std::string_view>, 13> kSignatures = {{
      {"\xFF\xD8\xFF", "JPEG"},
      {"\x89PNG", "PNG"},
      {"GIF89a", "GIF"},
      {"\x1F\x8B", "gzip"},
      {"\x28\xB5\x2F\xFD", "Zstandard"},
      {"\xFD\x37zXZ", "xz"},
      {"\x04\x22\x4D\x18", "LZ4"},
      {"PK\x03\x04", "zip"},
      {"PAR1\x15", "Parquet"},
      {"\xFF\xFF\xFF\xFF", "Arrow"},
      {std::string_view("ARROW1\0", 7), "Arrow"},
      {"%PDF-", "PDF"},
      {"version https://git-lfs", "Git LFS pointer"},
  }};
  for (const auto& [signature, name] : kSignatures) {
    if (head.starts_with(signature)) return std::string(name);
  }
  // pzstd begins with a frame that is to be skipped.
  if (head.starts_with("\x50\x2A\x4D\x18")) return "Zstandard";
  if (head.starts_with("BZh") && head.find("1AY&SY") == 4) return "bzip2";
  if (head.size() > 262 && head.substr(257, 5) == "ustar" && head[99] == '\0') return "tar";
  return head.starts_with("RIFF") && head.find("WEBP") == 8 ? "WebP" : "";
}

bool HasImageSuffix(const fs::path& path) {
  const std::string suffix = absl::AsciiStrToLower(path.extension().string());
  return suffix == ".jpg" || suffix == ".jpeg" || suffix == ".jpe" || suffix == ".jfif" ||
         suffix == ".png";
}

}  // namespace beacon::data
