#include "client/export/gguf/container.h"

#include <array>
#include <bit>
#include <type_traits>

#include "client/checkpoint/file.h"
#include "common/status.h"

namespace beacon::gguf {
namespace {

static_assert(std::endian::native == std::endian::little);

int64_t Padded(int64_t bytes) { return (bytes + kAlignment - 1) / kAlignment * kAlignment; }

// The format's number for each type of value.
template <typename T>
constexpr uint32_t kTag = 9;  // An array.
template <>
constexpr uint32_t kTag<uint32_t> = 4;
template <>
constexpr uint32_t kTag<int32_t> = 5;
template <>
constexpr uint32_t kTag<float> = 6;
template <>
constexpr uint32_t kTag<bool> = 7;
template <>
constexpr uint32_t kTag<std::string> = 8;

template <typename T>
  requires std::is_arithmetic_v<T>
void Put(T value, std::string& out) {
  out.append(std::bit_cast<std::array<char, sizeof value>>(value).data(), sizeof value);
}

void Put(const std::string& text, std::string& out) {
  Put<uint64_t>(text.size(), out);
  out += text;
}

template <typename T>
void Put(const std::vector<T>& items, std::string& out) {
  Put(kTag<T>, out);
  Put<uint64_t>(items.size(), out);
  for (const T& item : items) Put(item, out);
}

std::string EncodeHeader(const Keys& keys, const std::vector<TensorEntry>& tensors) {
  std::string header = "GGUF";
  Put<uint32_t>(3, header);
  Put<uint64_t>(tensors.size(), header);
  Put(keys.count(), header);
  header += keys.bytes();
  uint64_t offset = 0;
  for (const TensorEntry& tensor : tensors) {
    Put(tensor.name, header);
    Put<uint32_t>(tensor.shape.size(), header);
    for (size_t axis = tensor.shape.size(); axis-- > 0;) Put<uint64_t>(tensor.shape[axis], header);
    Put(tensor.type, header);
    Put(offset, header);
    offset += Padded(tensor.bytes);
  }
  header.resize(Padded(header.size()));
  return header;
}

}  // namespace

void Keys::Add(const std::string& key, const Value& value) {
  ++count_;
  Put(key, bytes_);
  std::visit(
      [this]<typename T>(const T& held) {
        Put(kTag<T>, bytes_);
        Put(held, bytes_);
      },
      value);
}

uint32_t FloatTypeId(c10::ScalarType type) {
  return type == at::kHalf ? 1 : type == at::kBFloat16 ? 30 : 0;
}

std::optional<c10::ScalarType> FloatTypeById(uint32_t id) {
  for (const c10::ScalarType type : {at::kFloat, at::kHalf, at::kBFloat16}) {
    if (FloatTypeId(type) == id) return type;
  }
  return std::nullopt;
}

int64_t FileBytes(const Keys& keys, const std::vector<TensorEntry>& tensors) {
  int64_t bytes = EncodeHeader(keys, tensors).size();
  for (const TensorEntry& tensor : tensors) bytes += Padded(tensor.bytes);
  return bytes;
}

absl::Status WriteContainer(const std::filesystem::path& path, const Keys& keys,
                            const std::vector<TensorEntry>& tensors,
                            const std::function<absl::StatusOr<at::Tensor>(size_t)>& read) {
  ASSIGN_OR_RETURN(const auto file, File::Create(path));
  const std::string header = EncodeHeader(keys, tensors);
  RETURN_IF_ERROR(file->Append(header.data(), header.size()));
  constexpr std::array<char, kAlignment> kZeros{};
  for (size_t i = 0; i < tensors.size(); ++i) {
    ASSIGN_OR_RETURN(const at::Tensor data, read(i));
    const int64_t bytes = data.nbytes();
    if (bytes != tensors[i].bytes)
      return absl::InternalError(tensors[i].name + " changed its size");
    RETURN_IF_ERROR(file->Append(data.contiguous().const_data_ptr(), bytes));
    RETURN_IF_ERROR(file->Append(kZeros.data(), Padded(bytes) - bytes));
  }
  return file->Sync();
}

}  // namespace beacon::gguf
