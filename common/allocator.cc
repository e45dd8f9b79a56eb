#include "common/allocator.h"

#include <c10/core/CPUAllocator.h>
#include <c10/core/impl/alloc_cpu.h>
#include <sys/mman.h>

#include <algorithm>
#include <bit>
#include <cstddef>
#include <deque>
#include <mutex>
#include <new>
#include <unordered_map>
#include <vector>

namespace beacon {
namespace {

constexpr size_t kPageBytes = 4096;
constexpr size_t kSmallestBlockBytes = size_t{256} << 10;
constexpr size_t kHugePageBytes = size_t{2} << 20;

// Eight sizes to each power of two, so that tensors of nearly the same size share blocks.
size_t BlockSize(size_t bytes) {
  const size_t step = std::min(std::bit_floor(bytes) / 8, kHugePageBytes);
  return (bytes + step - 1) / step * step;
}

class BlockCache {
 public:
  void* Take(size_t bytes) {
    const size_t size = BlockSize(bytes);
    void* data = Reuse(size);
    if (data == nullptr) data = Map(size);
    const std::scoped_lock lock(mutex_);
    in_use_.emplace(data, size);
    return data;
  }

  // False if `data` did not come from Take.
  bool GiveBack(void* data) {
    std::unique_lock lock(mutex_);
    const auto node = in_use_.extract(data);
    if (node.empty()) return false;
    // A block that is too large to keep goes first in line, and so pushes out no other.
    idle_.insert(node.mapped() > limit_ ? idle_.begin() : idle_.end(), {data, node.mapped()});
    idle_bytes_ += node.mapped();
    ShrinkAndUnlock(limit_, lock);
    return true;
  }

  void Release() {
    std::unique_lock lock(mutex_);
    ShrinkAndUnlock(0, lock);
  }

  void set_limit(size_t bytes) {
    const std::scoped_lock lock(mutex_);
    limit_ = bytes;
  }

  size_t idle_bytes() {
    const std::scoped_lock lock(mutex_);
    return idle_bytes_;
  }

 private:
  struct Block {
    void* data;
    size_t size;
  };

  // The newest block is the likeliest to be in the processor's cache still.
  void* Reuse(size_t size) {
    const std::scoped_lock lock(mutex_);
    const auto found = std::ranges::find(idle_.rbegin(), idle_.rend(), size, &Block::size);
    if (found == idle_.rend()) return nullptr;
    void* data = found->data;
    idle_.erase(std::next(found).base());
    idle_bytes_ -= size;
    return data;
  }

  void* Map(size_t size) {
    const auto map = [size] {
      return mmap(nullptr, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    };
    void* data = map();
    if (data == MAP_FAILED) {
      Release();
      data = map();
    }
    if (data == MAP_FAILED) throw std::bad_alloc();
    if (size >= kHugePageBytes) madvise(data, size, MADV_HUGEPAGE);
    return data;
  }

  void ShrinkAndUnlock(size_t bytes, std::unique_lock<std::mutex>& lock) {
    std::vector<Block> surplus;
    while (idle_bytes_ > bytes) {
      surplus.push_back(idle_.front());
      idle_bytes_ -= idle_.front().size;
      idle_.pop_front();
    }
    lock.unlock();
    for (const Block& block : surplus) munmap(block.data, block.size);
  }

  std::mutex mutex_;
  std::unordered_map<void*, size_t> in_use_;
  std::deque<Block> idle_;  // Oldest first.
  size_t idle_bytes_ = 0;
  size_t limit_ = 0;
};

// Never destroyed, since static tensors may be freed after it would be.
BlockCache& Blocks() {
  static auto* const cache = new BlockCache;
  return *cache;
}

void Free(void* data) {
  const bool may_be_block = reinterpret_cast<uintptr_t>(data) % kPageBytes == 0;
  if (!may_be_block || !Blocks().GiveBack(data)) c10::free_cpu(data);
}

class TensorAllocator final : public c10::Allocator {
 public:
  c10::DataPtr allocate(size_t bytes) override {
    void* data = bytes < kSmallestBlockBytes ? c10::alloc_cpu(bytes) : Blocks().Take(bytes);
    return {data, data, &Free, c10::Device(c10::kCPU)};
  }

  c10::DeleterFnPtr raw_deleter() const override { return &Free; }

  void copy_data(void* to, const void* from, size_t bytes) const override {
    default_copy_data(to, from, bytes);
  }
};

}  // namespace

void InstallTensorAllocator(int64_t cache_bytes) {
  static auto* const allocator = new TensorAllocator;
  Blocks().set_limit(cache_bytes);
  c10::SetCPUAllocator(allocator, /*priority=*/1);
}

int64_t CachedTensorBytes() { return static_cast<int64_t>(Blocks().idle_bytes()); }

void ReleaseCachedTensors() { Blocks().Release(); }

}  // namespace beacon
