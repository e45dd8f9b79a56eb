#ifndef BEACON_COMMON_PRODUCTS_VIEW_H_
#define BEACON_COMMON_PRODUCTS_VIEW_H_

#include <ATen/core/Tensor.h>

#include "common/products/matrix.h"

namespace beacon::kernels {

// Of a float32 matrix whose rows are contiguous. An undefined tensor gives an empty view.
inline Matrix View(const at::Tensor& tensor) {
  if (!tensor.defined()) return {};
  return {tensor.data_ptr<float>(), tensor.size(0), tensor.size(1), tensor.stride(0)};
}

}  // namespace beacon::kernels

#endif  // BEACON_COMMON_PRODUCTS_VIEW_H_
