#ifndef BEACON_COMMON_ALLOCATOR_H_
#define BEACON_COMMON_ALLOCATOR_H_

#include <cstdint>

namespace beacon {

// Makes LibTorch take large CPU tensors from blocks that are mapped in huge pages and kept for
// reuse, up to `cache_bytes` of them. malloc offers only the two extremes: it maps such sizes
// afresh, at a page fault for every 4 KiB, or keeps them in a heap that fragments without bound.
void InstallTensorAllocator(int64_t cache_bytes);

// The size of the blocks that are kept for reuse now.
int64_t CachedTensorBytes();
void ReleaseCachedTensors();

}  // namespace beacon

#endif  // BEACON_COMMON_ALLOCATOR_H_
