// Conversions of single f16 values, with the results that the processors' own instructions give.
#pragma once

#include "compiler.h"

namespace outrider {

constexpr float kLargestHalf = 65504;

KERNEL_INLINE float fromHalf(uint16_t half) {
  const uint32_t size = half & 0x7fffU;
  const uint32_t sign = static_cast<uint32_t>(half & 0x8000U) << 16U;
  if (size >= 0x7c00U) return as<float>(sign | 0x7f800000U | (size << 13U));
  const uint32_t subnormal = as<uint32_t>(static_cast<float>(size) * 0x1p-24F);
  return as<float>(sign | (size < 0x400U ? subnormal : (size << 13U) + 0x38000000U));
}

/// Rounds to the nearest, ties to even. What is too large becomes the largest finite value, and a NaN stays one.
KERNEL_INLINE uint16_t toHalf(float value) {
  const uint32_t size = as<uint32_t>(value) & 0x7fffffffU;
  const uint32_t sign = (as<uint32_t>(value) >> 16U) & 0x8000U;
  const uint32_t subnormal = as<uint32_t>(as<float>(size) + 0.5F) - as<uint32_t>(0.5F);
  const uint32_t normal = (size - 0x38000000U + 0xfffU + ((size >> 13U) & 1U)) >> 13U;
  const uint32_t finite = size < 0x38800000U ? subnormal : (normal < 0x7bffU ? normal : 0x7bffU);
  return static_cast<uint16_t>(sign | (size > 0x7f800000U ? 0x7e00U : finite));
}

}  // namespace outrider
