#ifndef BEACON_CLIENT_DATA_INPUT_H_
#define BEACON_CLIENT_DATA_INPUT_H_

#include <absl/status/statusor.h>

#include <cstddef>
#include <cstdint>
#include <filesystem>
#include <functional>
#include <stop_token>
#include <string>
#include <string_view>
#include <utility>

namespace beacon::data {

// No row of any format may be longer.
inline constexpr size_t kMaxRowBytes = size_t{1} << 30;

// Bytes that are read once, from first to last, with as much look-ahead as the reader asks for.
// A view is valid until the next call of Peek or PeekLine.
class Input {
 public:
  // Appends some bytes to its argument, or none at the end.
  using Refill = std::function<absl::Status(std::string&)>;

  // A file or a pipe. Reading is CANCELLED once a stop is requested.
  static absl::StatusOr<Input> Open(const std::filesystem::path& path, const std::stop_token& stop);

  explicit Input(Refill refill) : refill_(std::move(refill)) {}

  // The next `bytes` bytes, or all that are left.
  absl::StatusOr<std::string_view> Peek(size_t bytes);
  // The next line with its "\n", which the last may lack. Empty at the end.
  absl::StatusOr<std::string_view> PeekLine();
  // Twice as many bytes as `seen`, for a row that has not ended within them.
  absl::StatusOr<std::string_view> PeekFurther(size_t seen);

  // Moves past bytes that have been peeked at.
  void Skip(size_t bytes);
  int64_t skipped() const { return skipped_; }

 private:
  Refill refill_;
  std::string buffer_;
  size_t begin_ = 0;
  int64_t skipped_ = 0;
  bool ended_ = false;
};

}  // namespace beacon::data

#endif  // BEACON_CLIENT_DATA_INPUT_H_
