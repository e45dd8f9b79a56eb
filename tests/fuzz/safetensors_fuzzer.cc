// An input is the JSON of a header.

#include <c10/core/ScalarType.h>

#include <algorithm>
#include <cstdint>
#include <limits>
#include <string_view>
#include <utility>
#include <vector>

#include "client/checkpoint/safetensors.h"
#include "tests/fuzz/require.h"

namespace beacon {
namespace {

void CheckAccepted(const SafetensorsHeader& header, int64_t data_bytes) {
  std::vector<std::pair<int64_t, int64_t>> spans;
  for (const auto& [name, info] : header.tensors) {
    double bytes = c10::elementSize(info.dtype);
    for (const int64_t extent : info.shape) {
      Require(extent >= 0, "no extent is negative");
      bytes = extent == 0 ? 0 : bytes * extent;
    }
    Require(bytes == static_cast<double>(info.bytes), "a tensor's bytes fit its shape");
    spans.emplace_back(info.offset, info.bytes);
  }
  std::sort(spans.begin(), spans.end());
  int64_t end = 0;
  for (const auto& [offset, bytes] : spans) {
    Require(offset == end, "tensors leave no gap and do not overlap");
    end += bytes;
  }
  Require(end == data_bytes, "tensors end where the file does");
}

}  // namespace
}  // namespace beacon

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  const std::string_view json(reinterpret_cast<const char*>(data), size);
  for (const int64_t data_bytes : {int64_t{0}, int64_t{64}, std::numeric_limits<int64_t>::max()}) {
    const auto header = beacon::ParseSafetensorsHeader(json, data_bytes);
    if (header.ok()) beacon::CheckAccepted(*header, data_bytes);
  }
  return 0;
}
