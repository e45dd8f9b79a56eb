#ifndef BEACON_SERVER_KERNELS_WALK_H_
#define BEACON_SERVER_KERNELS_WALK_H_

#include <cstdint>

#include "server/kernels/steps.h"

namespace beacon::kernels {

// The rows that the CPU's steps take at once: two patches of AddProduct.
inline constexpr int64_t kSimdBlock = 12;

// A pass over `rows` in which each row depends on those before it. `visit(block)` handles at most
// `block_size` rows, once `carry(to, from)` has brought them the share of every earlier row.
// Halving puts nearly all of the work into a few large calls of `carry`, which is a product.
template <typename Visit, typename Carry>
void Walk(Range rows, Triangle triangle, int64_t block_size, const Visit& visit,
          const Carry& carry) {
  if (rows.size() <= block_size) {
    visit(rows);
    return;
  }
  const int64_t blocks = (rows.size() + block_size - 1) / block_size;
  const Range head{rows.begin, rows.begin + blocks / 2 * block_size};
  const Range tail{head.end, rows.end};
  const Range first = triangle == Triangle::kLower ? head : tail;
  const Range second = triangle == Triangle::kLower ? tail : head;
  Walk(first, triangle, block_size, visit, carry);
  carry(second, first);
  Walk(second, triangle, block_size, visit, carry);
}

}  // namespace beacon::kernels

#endif  // BEACON_SERVER_KERNELS_WALK_H_
