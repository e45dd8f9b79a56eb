#include "common/wire/results.h"

#include <ATen/ops/empty.h>

#include <cstring>
#include <string>
#include <utility>

#include "common/status.h"
#include "common/wire/status.h"

namespace beacon {
namespace {

constexpr size_t kMaxWarningBytes = 2000;

int64_t Groups(const JobLayout& layout) {
  return layout.options.group_size > 0 ? layout.inputs / layout.options.group_size : 1;
}

std::string BytesOf(const at::Tensor& tensor) {
  if (!tensor.defined()) return {};
  const at::Tensor dense = tensor.contiguous();
  return {static_cast<const char*>(dense.const_data_ptr()), dense.nbytes()};
}

}  // namespace

int64_t ResultBytesPerChannel(const JobLayout& layout) {
  return layout.inputs + 8 * Groups(layout) + 8;
}

ChannelResults AllocateResults(const JobLayout& layout) {
  const int64_t channels = layout.channels;
  return {{at::empty({channels, layout.inputs}, at::kByte),
           at::empty({channels, Groups(layout)}, at::kFloat),
           at::empty({channels, Groups(layout)}, at::kInt)},
          at::empty({channels}, at::kFloat),
          layout.options.compare_to_rtn ? at::empty({channels}, at::kFloat) : at::Tensor()};
}

v1::ChannelResults EncodeResults(int64_t first, const ChannelResults& results) {
  v1::ChannelResults message;
  message.mutable_range()->set_begin(first);
  message.mutable_range()->set_end(first + results.errors.size(0));
  message.set_codes(BytesOf(results.weight.codes));
  message.set_scales(BytesOf(results.weight.scales));
  message.set_zero_points(BytesOf(results.weight.zero_points));
  message.set_errors(BytesOf(results.errors));
  message.set_rtn_errors(BytesOf(results.rtn_errors));
  return message;
}

absl::Status DecodeResults(const v1::ChannelResults& message, const ChannelResults& all) {
  const int64_t begin = message.range().begin();
  const int64_t end = message.range().end();
  const auto malformed = [&] {
    return absl::DataLossError(absl::StrCat("the server's results for channels [", begin, ", ", end,
                                            ") do not fit the job"));
  };
  if (begin < 0 || end <= begin || end > all.errors.size(0)) return malformed();
  for (const auto& [bytes, tensor] : {std::pair{&message.codes(), &all.weight.codes},
                                      {&message.scales(), &all.weight.scales},
                                      {&message.zero_points(), &all.weight.zero_points},
                                      {&message.errors(), &all.errors},
                                      {&message.rtn_errors(), &all.rtn_errors}}) {
    if (!tensor->defined()) continue;
    const at::Tensor rows = tensor->narrow(0, begin, end - begin);
    if (bytes->size() != rows.nbytes()) return malformed();
    std::memcpy(rows.mutable_data_ptr(), bytes->data(), bytes->size());
  }
  return absl::OkStatus();
}

v1::LayerNotes EncodeNotes(const LayerNotes& notes) {
  v1::LayerNotes message;
  message.set_dead_inputs(notes.dead_inputs);
  message.set_damping(notes.damping);
  for (const std::string& warning : notes.warnings) message.add_warnings(warning);
  return message;
}

LayerNotes DecodeNotes(const v1::LayerNotes& message) {
  LayerNotes notes{.dead_inputs = message.dead_inputs(), .damping = message.damping()};
  for (const std::string& warning : message.warnings()) {
    notes.warnings.push_back(Printable(warning, kMaxWarningBytes));
  }
  return notes;
}

}  // namespace beacon
