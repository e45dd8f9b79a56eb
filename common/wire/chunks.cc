#include "common/wire/chunks.h"

#include <ATen/ops/empty.h>

#include <algorithm>
#include <bit>
#include <cstring>
#include <utility>

#include "common/status.h"

namespace beacon {

static_assert(std::endian::native == std::endian::little, "tensors are sent as they lie in memory");

bool SendChunks(const JobLayout& layout, const LayerJob& job,
                absl::FunctionRef<bool(const v1::QuantizeLayerRequest&)> send) {
  v1::QuantizeLayerRequest request;
  v1::TensorChunk& chunk = *request.mutable_chunk();
  for (const TensorLayout& spec : layout.tensors) {
    const at::Tensor tensor = (job.*spec.field).detach().cpu().contiguous();
    const auto* bytes = static_cast<const char*>(tensor.const_data_ptr());
    chunk.set_role(spec.role);
    for (int64_t offset = 0; offset < spec.bytes; offset += kChunkBytes) {
      chunk.set_offset(offset);
      chunk.mutable_data()->assign(bytes + offset, std::min(kChunkBytes, spec.bytes - offset));
      if (!send(request)) return false;
    }
  }
  return true;
}

JobAssembler::JobAssembler(const JobLayout& layout)
    : layout_(layout), received_(layout.tensors.size()) {
  job_.name = layout.name;
  job_.options = layout.options;
  for (const TensorLayout& spec : layout.tensors) {
    job_.*spec.field = at::empty(spec.shape, spec.type);
  }
}

absl::Status JobAssembler::Add(const v1::TensorChunk& chunk) {
  const TensorLayout* spec = layout_.Find(chunk.role());
  if (spec == nullptr) {
    return Invalid("a chunk has the role ", chunk.role(), ", which the header does not declare");
  }
  int64_t& received = received_[spec - layout_.tensors.data()];
  const int64_t size = std::ssize(chunk.data());
  if (std::cmp_not_equal(chunk.offset(), received)) {
    return Invalid("a chunk of ", spec->name, " is ",
                   std::cmp_less(chunk.offset(), received) ? "repeated" : "missing",
                   ": expected the offset ", received, ", not ", chunk.offset());
  }
  if (size == 0) return Invalid("a chunk of ", spec->name, " is empty");
  if (size > spec->bytes - received) {
    return Invalid("a chunk of ", spec->name, " is too long: it ends at byte ", received + size,
                   " of ", spec->bytes, "; check the declared shape and type");
  }
  std::memcpy(static_cast<char*>((job_.*spec->field).mutable_data_ptr()) + received,
              chunk.data().data(), size);
  received += size;
  return absl::OkStatus();
}

absl::StatusOr<LayerJob> JobAssembler::Finish() && {
  for (size_t i = 0; i < received_.size(); ++i) {
    const TensorLayout& spec = layout_.tensors[i];
    if (received_[i] < spec.bytes) {
      return Invalid("the upload ended with chunks of ", spec.name, " missing: ", received_[i],
                     " of its ", spec.bytes, " bytes came");
    }
  }
  return std::move(job_);
}

}  // namespace beacon
