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

std::string BytesOf(const at::Tensor& tensor) {
  if (!tensor.defined()) return {};
  const at::Tensor dense = tensor.contiguous();
  return {static_cast<const char*>(dense.const_data_ptr()), dense.nbytes()};
}

}  // namespace

int64_t ResultBytesPerChannel(const JobLayout& layout) {
  const GridTraits& grid = TraitsOf(layout.options.grid);
  const int64_t groups = GroupsOf(layout.options, layout.inputs);
  const int64_t blocks = grid.block_size > 0 ? layout.inputs / grid.block_size : 0;
  const int64_t floats = (grid.has_offsets ? 2 : 1) * (groups + blocks) + 2;
  return layout.inputs + 4 * groups + 4 * floats;
}

ChannelResults AllocateResults(const JobLayout& layout) {
  const int64_t channels = layout.channels;
  return {QuantizedWeight::Empty(channels, layout.inputs, layout.options),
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
  message.set_offsets(BytesOf(results.weight.offsets));
  message.set_block_scales(BytesOf(results.weight.block_scales));
  message.set_block_offsets(BytesOf(results.weight.block_offsets));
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
                                      {&message.offsets(), &all.weight.offsets},
                                      {&message.block_scales(), &all.weight.block_scales},
                                      {&message.block_offsets(), &all.weight.block_offsets},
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
