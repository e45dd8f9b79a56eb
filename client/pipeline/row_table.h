#ifndef BEACON_CLIENT_PIPELINE_ROW_TABLE_H_
#define BEACON_CLIENT_PIPELINE_ROW_TABLE_H_

#include <ATen/core/Tensor.h>

#include <cstdint>
#include <filesystem>

namespace beacon {

// A matrix of zeros at first, with a row for each calibration token, of which any may be read and
// written. Where it is kept changes none of its bytes. Not thread-safe; a failing disk throws.
class RowTable {
 public:
  // On the device of `type` if `file` is empty, and otherwise in that file, which has no name once
  // it is open.
  RowTable(int64_t rows, int64_t width, at::TensorOptions type, std::filesystem::path file);
  RowTable(const RowTable&) = delete;
  RowTable& operator=(const RowTable&) = delete;
  ~RowTable();

  // `rows` is int64, on the CPU.
  at::Tensor Get(const at::Tensor& rows) const;
  void Put(const at::Tensor& rows, const at::Tensor& values);

 private:
  template <typename Call>
  void Transfer(const at::Tensor& rows, const at::Tensor& values, Call call) const;

  int64_t width_;
  at::TensorOptions type_;
  std::filesystem::path file_;
  at::Tensor memory_;
  int descriptor_ = -1;
};

}  // namespace beacon

#endif  // BEACON_CLIENT_PIPELINE_ROW_TABLE_H_
