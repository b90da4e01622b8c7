// Asks for memory before it is needed, a little at a time, so that it arrives while the multipliers are busy.
#pragma once

#include "compiler.h"

namespace outrider::INSTRUCTION_SET {

constexpr size_t kLineBytes = 64;
/// How many streams each window is fetched as. A core reads memory fastest from several distant places at once.
constexpr size_t kStreams = 4;
/// The window for weights, which are fetched one window ahead of their use. Two windows fit any second-level cache.
constexpr size_t kWeightWindow = 65536;
/// With this window, memory is fetched in plain order.
constexpr size_t kPlainWindow = kStreams * kLineBytes;

/// Prefetches a range of memory a step at a time. A prefetch cannot fault, so it may run past the end of the data.
class Prefetcher {
 public:
  /// `window` is a power of two. Each tick covers `step` more bytes from `start` on.
  KERNEL_METHOD Prefetcher(uintptr_t start, size_t step, size_t window)
      : due_(start), next_((start + kPlainWindow - 1) & ~(kPlainWindow - 1)), step_(step), window_(window) {}

  KERNEL_METHOD void tick() {
    for (due_ += step_; next_ < due_; next_ += kPlainWindow) {
      const uintptr_t first = (next_ & ~(window_ - 1)) + (next_ & (window_ - 1)) / kStreams;
      UNROLL for (size_t stream = 0; stream < kStreams; stream++) {
        // NOLINTNEXTLINE(performance-no-int-to-ptr)
        __builtin_prefetch(reinterpret_cast<const void*>(first + stream * (window_ / kStreams)), 0, 2);
      }
    }
  }

 private:
  uintptr_t due_;
  uintptr_t next_;
  size_t step_;
  size_t window_;
};

}  // namespace outrider::INSTRUCTION_SET
