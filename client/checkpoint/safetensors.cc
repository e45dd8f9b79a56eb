#include "client/checkpoint/safetensors.h"

#include <ATen/Parallel.h>
#include <ATen/ops/empty.h>

#include <algorithm>
#include <bit>
#include <future>
#include <optional>
#include <system_error>
#include <utility>

#include "client/checkpoint/file.h"
#include "client/checkpoint/json.h"
#include "common/status.h"

namespace beacon {
namespace {

static_assert(std::endian::native == std::endian::little, "safetensors is little-endian");

constexpr int64_t kLengthBytes = 8;
constexpr size_t kMaxRank = 32;
constexpr int64_t kLeastBytesPerThread = int64_t{8} << 20;
constexpr char kMetadataKey[] = "__metadata__";

constexpr std::pair<const char*, c10::ScalarType> kTypes[] = {
    {"F64", c10::kDouble},
    {"F32", c10::kFloat},
    {"F16", c10::kHalf},
    {"BF16", c10::kBFloat16},
    {"I64", c10::kLong},
    {"I32", c10::kInt},
    {"I16", c10::kShort},
    {"I8", c10::kChar},
    {"U64", c10::kUInt64},
    {"U32", c10::kUInt32},
    {"U16", c10::kUInt16},
    {"U8", c10::kByte},
    {"BOOL", c10::kBool},
    {"C64", c10::kComplexFloat},
    {"F8_E5M2", c10::kFloat8_e5m2},
    {"F8_E4M3", c10::kFloat8_e4m3fn},
};

std::optional<std::vector<int64_t>> Sizes(const Json& list) {
  if (!list.is_array() || list.size() > kMaxRank) return std::nullopt;
  std::vector<int64_t> sizes;
  for (const Json& size : list) {
    if (!size.is_number_unsigned() || size.get<uint64_t>() > INT64_MAX) return std::nullopt;
    sizes.push_back(size.get<int64_t>());
  }
  return sizes;
}

absl::StatusOr<TensorInfo> ParseTensor(const Json& entry) {
  const Json& dtype = Member(entry, "dtype");
  const auto* type = std::ranges::find_if(kTypes, [&](const auto& t) { return dtype == t.first; });
  if (type == std::end(kTypes)) return Invalid("unknown dtype ", Quote(dtype));
  const auto shape = Sizes(Member(entry, "shape"));
  if (!shape) return Invalid("bad shape ", Quote(Member(entry, "shape")));
  const auto range = Sizes(Member(entry, "data_offsets"));
  if (!range || range->size() != 2 || range->front() > range->back()) {
    return Invalid("bad data_offsets ", Quote(Member(entry, "data_offsets")));
  }
  // A zero hides the other sizes from the product, but not from the strides.
  int64_t bytes = c10::elementSize(type->second);
  for (const int64_t size : *shape) {
    if (__builtin_mul_overflow(bytes, std::max<int64_t>(size, 1), &bytes)) {
      return Invalid("the size of shape ", Quote(*shape), " overflows");
    }
  }
  if (std::ranges::count(*shape, 0) > 0) bytes = 0;
  if (bytes != range->back() - range->front()) {
    return Invalid("shape ", Quote(*shape), " takes ", bytes, " bytes, but its offsets span ",
                   range->back() - range->front());
  }
  return TensorInfo{type->second, *shape, range->front(), bytes};
}

absl::Status CheckTiling(const std::map<std::string, TensorInfo>& tensors, int64_t data_bytes) {
  std::vector<std::pair<int64_t, int64_t>> ranges;
  ranges.reserve(tensors.size());
  for (const auto& [name, info] : tensors) ranges.emplace_back(info.offset, info.bytes);
  std::ranges::sort(ranges);
  int64_t end = 0;
  for (const auto& [offset, bytes] : ranges) {
    if (offset != end) return Invalid("tensors overlap or leave a gap at offset ", offset);
    end += bytes;
  }
  if (end > data_bytes) {
    return Invalid("cut short, with ", data_bytes, " of its tensors' ", end, " bytes");
  }
  if (end < data_bytes) return Invalid(data_bytes - end, " stray bytes follow the last tensor");
  return absl::OkStatus();
}

using Entries = std::vector<const TensorMap::value_type*>;

absl::StatusOr<std::string> HeaderText(const Entries& entries, const Metadata& metadata) {
  nlohmann::json header = nlohmann::json::object();
  if (!metadata.empty()) header[kMetadataKey] = metadata;
  int64_t offset = 0;
  for (const auto* entry : entries) {
    const auto& [name, tensor] = *entry;
    const c10::ScalarType dtype = tensor.scalar_type();
    const auto* type = std::ranges::find(kTypes, dtype, [](const auto& t) { return t.second; });
    if (type == std::end(kTypes)) return Invalid(name, ": cannot store ", c10::toString(dtype));
    const int64_t end = offset + tensor.nbytes();
    header[name] = {
        {"dtype", type->first}, {"shape", tensor.sizes().vec()}, {"data_offsets", {offset, end}}};
    offset = end;
  }
  std::string text = header.dump(-1, ' ', false, nlohmann::json::error_handler_t::replace);
  text.resize((text.size() + kLengthBytes - 1) / kLengthBytes * kLengthBytes, ' ');
  return text;
}

absl::Status WriteContents(File& file, const std::string& header, const Entries& entries) {
  const uint64_t length = header.size();
  RETURN_IF_ERROR(file.Append(&length, kLengthBytes));
  RETURN_IF_ERROR(file.Append(header.data(), length));
  for (const auto* entry : entries) {
    const at::Tensor tensor = entry->second.cpu().contiguous();
    RETURN_IF_ERROR(file.Append(tensor.const_data_ptr(), tensor.nbytes()));
  }
  return file.Sync();
}

// Reading is mostly copying from the page cache into fresh pages, which threads do side by side.
absl::Status ReadInParts(const File& file, int64_t offset, int64_t bytes, void* destination) {
  const int64_t parts = std::clamp<int64_t>(bytes / kLeastBytesPerThread, 1, at::get_num_threads());
  const auto read = [&](int64_t part) {
    const int64_t begin = bytes / parts * part;
    const int64_t end = part + 1 == parts ? bytes : begin + bytes / parts;
    return file.ReadAt(offset + begin, end - begin, static_cast<char*>(destination) + begin);
  };
  std::vector<std::future<absl::Status>> others;
  for (int64_t part = 1; part < parts; ++part) {
    others.push_back(std::async(std::launch::async, read, part));
  }
  absl::Status status = read(0);
  for (auto& other : others) status.Update(other.get());
  return status;
}

}  // namespace

absl::StatusOr<SafetensorsHeader> ParseSafetensorsHeader(std::string_view json,
                                                         int64_t data_bytes) {
  ASSIGN_OR_RETURN(const Json entries, ParseJson(json));
  SafetensorsHeader header;
  for (const auto& [name, entry] : entries.items()) {
    if (name != kMetadataKey) {
      absl::StatusOr<TensorInfo> info = ParseTensor(entry);
      if (!info.ok()) return About("tensor " + Quote(name), info.status());
      header.tensors.emplace(name, *std::move(info));
      continue;
    }
    for (const auto& [key, value] : entry.items()) {
      if (!entry.is_object() || !value.is_string()) return Invalid("metadata must map to strings");
      header.metadata.emplace(key, value.get<std::string>());
    }
  }
  RETURN_IF_ERROR(CheckTiling(header.tensors, data_bytes));
  return header;
}

absl::StatusOr<SafetensorsFile> SafetensorsFile::Open(const std::filesystem::path& path) {
  const auto damaged = [&](const auto&... cause) {
    return Invalid(path.string(), ": ", cause..., "; download or save the file again");
  };
  SafetensorsFile result;
  ASSIGN_OR_RETURN(result.file_, File::Open(path));
  const File& file = *result.file_;
  if (file.size() < kLengthBytes) return damaged("cut short, at ", file.size(), " bytes");
  uint64_t length = 0;
  RETURN_IF_ERROR(file.ReadAt(0, kLengthBytes, &length));
  if (length > kMaxSafetensorsHeaderBytes) {
    return damaged("not a safetensors file, or its header passes the limit of 100 MB");
  }
  result.data_start_ = kLengthBytes + length;
  if (result.data_start_ > file.size()) return damaged("cut short, inside its header");
  ASSIGN_OR_RETURN(const std::string json, file.ReadText(kLengthBytes, length));
  auto header = ParseSafetensorsHeader(json, file.size() - result.data_start_);
  if (!header.ok()) return damaged(header.status().message());
  result.header_ = *std::move(header);
  return result;
}

const std::filesystem::path& SafetensorsFile::path() const { return file_->path(); }

absl::StatusOr<at::Tensor> SafetensorsFile::Read(const std::string& name) const {
  const auto found = tensors().find(name);
  if (found == tensors().end()) {
    return absl::NotFoundError(absl::StrCat(path().string(), " has no tensor ", name));
  }
  const TensorInfo& info = found->second;
  return CatchExceptions([&]() -> absl::StatusOr<at::Tensor> {
    at::Tensor tensor = at::empty(info.shape, info.dtype);
    RETURN_IF_ERROR(ReadInParts(*file_, data_start_ + info.offset, info.bytes, tensor.data_ptr()));
    return tensor;
  });
}

absl::StatusOr<at::Tensor> SafetensorsFile::ReadRows(const std::string& name, int64_t first,
                                                     int64_t count) const {
  const auto found = tensors().find(name);
  if (found == tensors().end()) return Read(name);
  const TensorInfo& info = found->second;
  if (info.shape.empty() || first < 0 || count < 1 || count > info.shape[0] - first) {
    return Invalid(path().string(), ": ", name, " has no ", count, " rows from row ", first, " on");
  }
  return CatchExceptions([&]() -> absl::StatusOr<at::Tensor> {
    const int64_t row_bytes = info.bytes / info.shape[0];
    std::vector<int64_t> shape = info.shape;
    shape[0] = count;
    at::Tensor tensor = at::empty(shape, info.dtype);
    RETURN_IF_ERROR(ReadInParts(*file_, data_start_ + info.offset + first * row_bytes,
                                count * row_bytes, tensor.data_ptr()));
    return tensor;
  });
}

absl::StatusOr<TensorMap> SafetensorsFile::ReadAll() const {
  TensorMap all;
  for (const auto& [name, info] : tensors()) {
    ASSIGN_OR_RETURN(all[name], Read(name));
  }
  return all;
}

absl::Status WriteSafetensors(const std::filesystem::path& path, const TensorMap& tensors,
                              const Metadata& metadata) {
  Entries entries;
  for (const auto& entry : tensors) {
    if (!entry.second.defined() || entry.first == kMetadataKey) {
      return Invalid(entry.first, ": not a tensor that can be stored");
    }
    entries.push_back(&entry);
  }
  // The widest types come first, so that each tensor is aligned for readers that map the file.
  std::ranges::stable_sort(entries, std::greater(),
                           [](const auto* entry) { return entry->second.element_size(); });
  ASSIGN_OR_RETURN(const std::string header, HeaderText(entries, metadata));
  ASSIGN_OR_RETURN(const auto file, File::Create(path));
  absl::Status status = CatchExceptions([&] { return WriteContents(*file, header, entries); });
  if (std::error_code ignored; !status.ok() && std::filesystem::is_regular_file(path, ignored)) {
    std::filesystem::remove(path, ignored);
  }
  return status;
}

}  // namespace beacon
