#include "client/export/gguf/header.h"

#include <algorithm>
#include <bit>
#include <cstring>
#include <string_view>
#include <utility>

#include "client/checkpoint/json.h"
#include "client/export/gguf/block_types.h"
#include "client/export/gguf/container.h"
#include "common/status.h"

namespace beacon::gguf {
namespace {

constexpr int64_t kReadAhead = int64_t{1} << 20;
constexpr int64_t kMaxWeights = int64_t{1} << 48;
constexpr uint32_t kMaxAxes = 4;
constexpr uint32_t kArrayTag = 9;

absl::Status CutShort() { return Invalid("it is cut short; download or copy it again"); }

template <typename... Parts>
absl::Status Damaged(const Parts&... parts) {
  return Invalid("it is damaged: ", parts..., "; download or copy it again");
}

// After its first failure it gives only zeros, so that callers check status() now and then.
class Cursor {
 public:
  Cursor(int64_t file_bytes, const ByteSource& source) : size_(file_bytes), source_(source) {}

  const absl::Status& status() const { return status_; }
  int64_t position() const { return position_; }
  void Fail(const absl::Status& status) { status_.Update(status); }

  // Valid until the next call.
  std::string_view Take(uint64_t bytes) {
    if (std::cmp_greater(bytes, size_ - position_)) Fail(CutShort());
    if (std::cmp_greater(bytes, kMaxHeaderBytes - position_)) {
      Fail(Damaged("its header is over ", kMaxHeaderBytes >> 20, " MiB"));
    }
    if (!status_.ok()) return {};
    const int64_t end = position_ + static_cast<int64_t>(bytes);
    if (const int64_t held = std::ssize(buffer_); end > held) {
      buffer_.resize(std::min(end + kReadAhead, size_));
      Fail(source_(held, std::ssize(buffer_) - held, buffer_.data() + held));
    }
    return std::string_view(buffer_).substr(std::exchange(position_, end), bytes);
  }

  template <typename T>
  T Number() {
    T value = 0;
    const std::string_view bytes = Take(sizeof value);
    if (status_.ok()) std::memcpy(&value, bytes.data(), bytes.size());
    return value;
  }

  std::string Text() { return std::string(Take(Number<uint64_t>())); }

  // Of values that follow, each of at least a byte.
  int64_t Count() {
    const auto count = Number<uint64_t>();
    if (std::cmp_greater(count, size_ - position_)) Fail(CutShort());
    if (std::cmp_greater(count, kMaxHeaderValues - values_)) {
      Fail(Damaged("its header has over ", kMaxHeaderValues, " values"));
    }
    if (!status_.ok()) return 0;
    values_ += static_cast<int64_t>(count);
    return static_cast<int64_t>(count);
  }

 private:
  const int64_t size_;
  const ByteSource& source_;
  std::string buffer_;  // The file's first bytes.
  int64_t position_ = 0;
  int64_t values_ = 0;
  absl::Status status_;
};

nlohmann::json ReadScalar(Cursor& in, uint32_t tag) {
  switch (tag) {
    case 0:
      return in.Number<uint8_t>();
    case 1:
      return in.Number<int8_t>();
    case 2:
      return in.Number<uint16_t>();
    case 3:
      return in.Number<int16_t>();
    case 4:
      return in.Number<uint32_t>();
    case 5:
      return in.Number<int32_t>();
    case 6:
      return in.Number<float>();
    case 7:
      return in.Number<uint8_t>() != 0;
    case 8:
      return in.Text();
    case 10:
      return in.Number<uint64_t>();
    case 11:
      return in.Number<int64_t>();
    case 12:
      return in.Number<double>();
    default:
      in.Fail(Damaged("a key has a value of type ", tag));
      return nullptr;
  }
}

// As in llama.cpp, an array cannot hold arrays.
nlohmann::json ReadValue(Cursor& in) {
  const auto tag = in.Number<uint32_t>();
  if (tag != kArrayTag) return ReadScalar(in, tag);
  const auto item_tag = in.Number<uint32_t>();
  nlohmann::json items = nlohmann::json::array();
  for (int64_t left = in.Count(); left > 0 && in.status().ok(); --left) {
    items.push_back(ReadScalar(in, item_tag));
  }
  return items;
}

// Its offset is still from the end of the header.
absl::StatusOr<StoredTensor> ReadTensor(Cursor& in, const std::string& name, int64_t file_bytes) {
  const auto axes = in.Number<uint32_t>();
  RETURN_IF_ERROR(in.status());
  if (axes < 1 || axes > kMaxAxes) return Damaged(Quote(name), " has ", axes, " axes");
  StoredTensor tensor{.shape = std::vector<int64_t>(axes)};
  for (uint32_t axis = axes; axis-- > 0;) tensor.shape[axis] = in.Number<int64_t>();
  tensor.type = in.Number<uint32_t>();
  tensor.offset = in.Number<int64_t>();
  RETURN_IF_ERROR(in.status());

  int64_t weights = 1;
  for (const int64_t extent : tensor.shape) {
    if (extent < 1 || extent > kMaxWeights / weights) {
      return Damaged(Quote(name), " has an axis of length ", extent);
    }
    weights *= extent;
  }
  if (const auto dtype = FloatTypeById(tensor.type)) {
    tensor.bytes = weights * static_cast<int64_t>(c10::elementSize(*dtype));
  } else if (const BlockType* type = TypeById(tensor.type)) {
    if (tensor.shape.back() % type->weights() != 0) {
      return Damaged("the rows of ", Quote(name), " are not whole blocks of ", type->name());
    }
    tensor.bytes = type->BytesOf(weights);
  } else {
    return Invalid(
        Quote(name), " has ggml's type ", tensor.type, ", and Beacon reads only floats ",
        "and the types that it writes; score the file with llama.cpp's llama-perplexity");
  }
  if (tensor.offset < 0 || tensor.offset > file_bytes) return CutShort();
  return tensor;
}

// Makes the offsets count from the start of the file. Tensors that overlapped would let a small
// file expand without bound.
absl::Status PlaceTensors(int64_t header_bytes, int64_t file_bytes, Header& header) {
  const nlohmann::json given = header.keys.value("general.alignment", nlohmann::json(32U));
  if (!given.is_number_unsigned() || given > kReadAhead ||
      !std::has_single_bit(given.get<uint64_t>())) {
    return Damaged("general.alignment is not a small power of two");
  }
  const int64_t alignment = given;
  const int64_t start = (header_bytes + alignment - 1) / alignment * alignment;
  std::vector<std::pair<int64_t, int64_t>> spans;
  for (auto& [name, tensor] : header.tensors) {
    tensor.offset += start;
    if (tensor.bytes > file_bytes - tensor.offset) return CutShort();
    spans.emplace_back(tensor.offset, tensor.offset + tensor.bytes);
  }
  std::ranges::sort(spans);
  const auto overlap = [](const auto& first, const auto& next) {
    return first.second > next.first;
  };
  if (std::ranges::adjacent_find(spans, overlap) != spans.end()) return Damaged("tensors overlap");
  return absl::OkStatus();
}

}  // namespace

absl::StatusOr<Header> ParseHeader(int64_t file_bytes, const ByteSource& source) {
  Cursor in(file_bytes, source);
  if (in.Take(4) != "GGUF")
    return Invalid("it is not a GGUF file: it does not begin with \"GGUF\"");
  if (const auto version = in.Number<uint32_t>();
      in.status().ok() && (version < 2 || version > 3)) {
    return Invalid("it has GGUF version ", version, ", and Beacon reads the little-endian forms ",
                   "of versions 2 and 3");
  }
  Header header;
  const int64_t tensors = in.Count();
  for (int64_t left = in.Count(); left > 0 && in.status().ok(); --left) {
    const std::string key = in.Text();
    if (header.keys.contains(key)) in.Fail(Damaged("it has the key ", Quote(key), " twice"));
    header.keys[key] = ReadValue(in);
  }
  for (int64_t left = tensors; left > 0; --left) {
    const std::string name = in.Text();
    ASSIGN_OR_RETURN(StoredTensor tensor, ReadTensor(in, name, file_bytes));
    if (!header.tensors.emplace(name, std::move(tensor)).second) {
      return Damaged("it has the tensor ", Quote(name), " twice");
    }
  }
  RETURN_IF_ERROR(in.status());
  RETURN_IF_ERROR(PlaceTensors(in.position(), file_bytes, header));
  return header;
}

}  // namespace beacon::gguf
