#include "client/store/saved_inputs.h"

#include <ATen/ops/cat.h>
#include <absl/strings/numbers.h>
#include <absl/strings/strip.h>

#include <algorithm>
#include <map>

#include "client/checkpoint/safetensors.h"
#include "common/status.h"

namespace beacon {
namespace {

namespace fs = std::filesystem;

constexpr char kRowPrefix[] = "row-";
// A file's tensors are held in memory while it is written.
constexpr int64_t kFileBytes = int64_t{64} << 20;

struct Piece {
  SafetensorsFile file;
  std::string name;
  int64_t rows = 0;
};

std::string PrefixOf(size_t block) { return absl::StrCat("inputs-", block, "-"); }

std::vector<fs::path> FilesOf(const fs::path& folder, size_t block) {
  std::vector<fs::path> files;
  for (const fs::directory_entry& entry : fs::directory_iterator(folder)) {
    if (entry.path().filename().string().starts_with(PrefixOf(block))) files.push_back(entry);
  }
  return files;
}

absl::Status Damaged(absl::string_view how) {
  return absl::DataLossError(
      absl::StrCat("the unfinished run is damaged: ", how, "; pass --restart to discard it"));
}

// By their first rows.
absl::StatusOr<std::map<int64_t, Piece>> ListPieces(const fs::path& folder, size_t block) {
  std::map<int64_t, Piece> by_row;
  std::map<int64_t, Piece> by_number;
  for (const fs::path& path : FilesOf(folder, block)) {
    const absl::StatusOr<SafetensorsFile> file = SafetensorsFile::Open(path);
    if (!file.ok()) return Damaged(file.status().message());
    for (const auto& [name, info] : file->tensors()) {
      absl::string_view digits = name;
      auto& pieces = absl::ConsumePrefix(&digits, kRowPrefix) ? by_row : by_number;
      int64_t key = 0;
      if (!absl::SimpleAtoi(digits, &key) || info.shape.empty()) return Damaged(path.string());
      pieces.emplace(key, Piece{*file, name, info.shape[0]});
    }
  }
  int64_t row = 0;
  for (const auto& [number, piece] : by_number)
    by_row.emplace(std::exchange(row, row + piece.rows), piece);
  return by_row;
}

}  // namespace

absl::Status SaveInputs(const fs::path& folder, size_t block, const std::vector<ChannelRange>& rows,
                        const std::function<absl::StatusOr<at::Tensor>(size_t slot)>& read) {
  for (size_t slot = 0; slot < rows.size();) {
    const std::string file = absl::StrCat(PrefixOf(block), rows[slot].begin, ".safetensors");
    TensorMap tensors;
    for (int64_t bytes = 0; slot < rows.size() && bytes < kFileBytes; ++slot) {
      ASSIGN_OR_RETURN(const at::Tensor input, read(slot));
      tensors[absl::StrCat(kRowPrefix, rows[slot].begin)] = input;
      bytes += input.nbytes();
    }
    RETURN_IF_ERROR(WriteSafetensors(folder / file, tensors));
  }
  return absl::OkStatus();
}

absl::Status RestoreInputs(const fs::path& folder, size_t block,
                           const std::vector<ChannelRange>& rows,
                           const std::function<absl::Status(size_t slot, const at::Tensor&)>& put) {
  ASSIGN_OR_RETURN(const auto pieces, ListPieces(folder, block));
  for (size_t slot = 0; slot < rows.size(); ++slot) {
    std::vector<at::Tensor> parts;
    for (int64_t row = rows[slot].begin; row < rows[slot].end; row += parts.back().size(0)) {
      const auto after = pieces.upper_bound(row);
      if (after == pieces.begin() ||
          std::prev(after)->first + std::prev(after)->second.rows <= row) {
        return Damaged(absl::StrCat("some of the files ", PrefixOf(block), "* are missing"));
      }
      const auto& [first, piece] = *std::prev(after);
      ASSIGN_OR_RETURN(const at::Tensor whole, piece.file.Read(piece.name));
      parts.push_back(whole.slice(0, row - first, rows[slot].end - first));
    }
    RETURN_IF_ERROR(put(slot, at::cat(parts)));
  }
  return absl::OkStatus();
}

void RemoveInputs(const fs::path& folder, size_t block) {
  for (const fs::path& path : FilesOf(folder, block)) fs::remove(path);
}

}  // namespace beacon
