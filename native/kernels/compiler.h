// What the kernels ask of GCC and Clang.
#pragma once

#include <cstddef>
#include <cstdint>
#include <cstring>

// Vectors stay in registers only if every helper is inlined and every short loop unrolled.
#ifdef OUTRIDER_EMULATE
// An emulated instruction is long, and a test of its results needs neither inlining nor unrolling.
#define INLINE_LAMBDA
#define UNROLL
#else
#define INLINE_LAMBDA __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 32")
#endif
#define NO_UNROLL _Pragma("GCC unroll 1")
#define KERNEL_METHOD INLINE_LAMBDA inline
#define KERNEL_INLINE static KERNEL_METHOD

namespace outrider {

/// The same bits as another type.
template <typename To, typename From>
KERNEL_INLINE To as(From from) {
  static_assert(sizeof(To) == sizeof(From));
  To to;
  memcpy(&to, &from, sizeof to);
  return to;
}

}  // namespace outrider
