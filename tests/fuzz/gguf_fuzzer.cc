// An input is the header of a GGUF file, whose tensors' bytes are all 1. The seeds come from
// seeds/make_gguf.py.

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <span>

#include "client/export/gguf/gguf_reader.h"
#include "client/export/gguf/tokenizer_files.h"
#include "client/models/model.h"
#include "tests/fuzz/require.h"

namespace beacon::gguf {
namespace {

constexpr int64_t kFileBytes = int64_t{1} << 16;

void Read(std::span<const uint8_t> input) {
  const ByteSource source = [input](int64_t offset, int64_t bytes, void* destination) {
    Require(offset >= 0 && bytes >= 0 && bytes <= kFileBytes - offset, "reads stay in the file");
    std::memset(destination, 1, bytes);
    if (const int64_t held = std::ssize(input) - offset; held > 0) {
      std::memcpy(destination, input.data() + offset, std::min(bytes, held));
    }
    return absl::OkStatus();
  };
  const absl::StatusOr<Header> header = ParseHeader(kFileBytes, source);
  if (!header.ok()) return;
  Archive archive;
  archive.Add(*header, source);
  TokenizerFiles(archive.keys).IgnoreError();

  // Nothing here may throw: a fault must be found, and named.
  const absl::StatusOr<Checkpoint> checkpoint = ViewAsCheckpoint(archive, "");
  if (!checkpoint.ok()) return;
  Require(DescribeModel(*checkpoint).ok(), "the tensors of an accepted file fit its config");
  for (const auto& [name, info] : checkpoint->tensors()) {
    const absl::StatusOr<at::Tensor> tensor = checkpoint->Read(name);
    Require(tensor.ok() && tensor->sizes() == info.shape, "each tensor reads, in its shape");
  }
}

}  // namespace
}  // namespace beacon::gguf

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  beacon::gguf::Read({data, size});
  return 0;
}
