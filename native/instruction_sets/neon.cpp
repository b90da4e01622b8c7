// The primitives for Arm NEON with the dot-product extension. portable.cpp says what each one computes.
#define INSTRUCTION_SET neon

#include <arm_neon.h>

#include "../kernels/compiler.h"
#include "instruction_sets.h"

namespace outrider::neon {

using Floats = float __attribute__((vector_size(16)));
using Words = uint32_t __attribute__((vector_size(16)));

/// The shape of a tile. Twenty-four sums, four vectors of weights, an input and a mask fit the thirty-two registers.
constexpr size_t kTileRows = 6;
constexpr size_t kTileVectors = 4;

KERNEL_INLINE Floats fused(Floats a, Floats b, Floats c) {
  return as<Floats>(vfmaq_f32(as<float32x4_t>(c), as<float32x4_t>(a), as<float32x4_t>(b)));
}

KERNEL_INLINE float laneOf(Floats vector, size_t lane) { return vector[lane]; }

template <size_t kDistance>
KERNEL_INLINE Floats swapLanes(Floats vector) {
  const auto lanes = as<float32x4_t>(vector);
  return as<Floats>(kDistance == 1 ? vrev64q_f32(lanes) : vextq_f32(lanes, lanes, 2));
}

KERNEL_INLINE Words loadShorts(const uint8_t* source) {
  return as<Words>(vmovl_u16(vreinterpret_u16_u8(vld1_u8(source))));
}
KERNEL_INLINE Floats loadHalves(const uint8_t* source) {
  return as<Floats>(vcvt_f32_f16(vreinterpret_f16_u8(vld1_u8(source))));
}
KERNEL_INLINE void storeHalves(uint8_t* target, Floats vector) {
  vst1_u8(target, vreinterpret_u8_f16(vcvt_f16_f32(as<float32x4_t>(vector))));
}

KERNEL_INLINE void storeLowBytes(uint8_t* target, Words vector) {
  const uint16x4_t shorts = vmovn_u32(as<uint32x4_t>(vector));
  const uint8x8_t bytes = vmovn_u16(vcombine_u16(shorts, shorts));
  memcpy(target, &bytes, 4);
}

// SDOT takes signed weights. Those of q4 are small enough to pass for signed, and those of q8 are made so as they load.

KERNEL_INLINE uint32_t dotStart(uint32_t zeroLevel, uint32_t firstHalf, uint32_t secondHalf) {
  return zeroLevel == 128 ? 0 : 0U - zeroLevel * (firstHalf + secondHalf);
}

KERNEL_INLINE Words eightBitLevels(Words stored) { return stored ^ 0x80808080U; }

KERNEL_INLINE Words addDots(Words dots, Words weights, Words inputs) {
  return as<Words>(vdotq_s32(as<int32x4_t>(dots), as<int8x16_t>(weights), as<int8x16_t>(inputs)));
}

KERNEL_INLINE Floats finishDots(Words dots) { return as<Floats>(vcvtq_f32_s32(as<int32x4_t>(dots))); }

KERNEL_INLINE Words addWideDots(Words dots, Words weights, Words inputs) { return addDots(dots, weights, inputs); }

KERNEL_INLINE Words addByteDots(Words dots, Words weights, Words inputs) {
  return addDots(dots, eightBitLevels(weights), inputs);
}

KERNEL_INLINE uint32_t byteDotStart(uint32_t /*inputSum*/) { return 0; }
KERNEL_INLINE Floats finishWideDots(Words dots) { return finishDots(dots); }

KERNEL_INLINE Words lookUpBytes(const uint8_t* table, Words indexes) {
  return as<Words>(vqtbl1q_u8(vld1q_u8(table), as<uint8x16_t>(indexes)));
}

}  // namespace outrider::neon

#include "../kernels/table.h"

const outrider::Kernels& outrider::neonKernels() { return neon::kTable; }
