// The primitives for AVX-512 with VNNI. portable.cpp says what each one computes.
#define INSTRUCTION_SET avx512

#ifdef OUTRIDER_EMULATE
#include "../../test/native/emulated_avx512.h"
#else
#ifndef __clang__
// GCC 12 takes the deliberately undefined vectors in its own AVX-512 header for mistakes.
#pragma GCC diagnostic ignored "-Wuninitialized"
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#endif
#include <immintrin.h>
#endif

#include "../kernels/compiler.h"
#include "instruction_sets.h"

namespace outrider::avx512 {

using Floats = float __attribute__((vector_size(64)));
using Words = uint32_t __attribute__((vector_size(64)));

/// The shape of a tile. Sixteen sums hide the latency of two multipliers, and each input that is loaded serves the
/// whole panel.
constexpr size_t kTileRows = 8;
constexpr size_t kTileVectors = 2;

KERNEL_INLINE Floats fused(Floats a, Floats b, Floats c) { return _mm512_fmadd_ps(a, b, c); }
KERNEL_INLINE float laneOf(Floats vector, size_t lane) { return vector[lane]; }

template <size_t kDistance>
KERNEL_INLINE Floats swapLanes(Floats vector) {
  const Words lanes = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
  return _mm512_permutexvar_ps(as<__m512i>(lanes ^ static_cast<uint32_t>(kDistance)), vector);
}

KERNEL_INLINE __m256i loadThirtyTwoBytes(const uint8_t* source) {
  return _mm256_loadu_si256(reinterpret_cast<const __m256i*>(source));
}
KERNEL_INLINE Words loadShorts(const uint8_t* source) {
  return as<Words>(_mm512_cvtepu16_epi32(loadThirtyTwoBytes(source)));
}
KERNEL_INLINE Floats loadHalves(const uint8_t* source) { return _mm512_cvtph_ps(loadThirtyTwoBytes(source)); }

KERNEL_INLINE void storeHalves(uint8_t* target, Floats vector) {
  _mm256_storeu_si256(reinterpret_cast<__m256i*>(target), _mm512_cvtps_ph(vector, _MM_FROUND_TO_NEAREST_INT));
}

KERNEL_INLINE void storeLowBytes(uint8_t* target, Words vector) {
  _mm_storeu_si128(reinterpret_cast<__m128i*>(target), _mm512_cvtepi32_epi8(as<__m512i>(vector)));
}

KERNEL_INLINE uint32_t dotStart(uint32_t zeroLevel, uint32_t firstHalf, uint32_t secondHalf) {
  return 0U - zeroLevel * (firstHalf + secondHalf);
}

KERNEL_INLINE Words eightBitLevels(Words stored) { return stored; }

KERNEL_INLINE Words addDots(Words dots, Words weights, Words inputs) {
  return as<Words>(_mm512_dpbusd_epi32(as<__m512i>(dots), as<__m512i>(weights), as<__m512i>(inputs)));
}

KERNEL_INLINE Floats finishDots(Words dots) { return _mm512_cvtepi32_ps(as<__m512i>(dots)); }

KERNEL_INLINE Words addWideDots(Words dots, Words weights, Words inputs) { return addDots(dots, weights, inputs); }
KERNEL_INLINE Words addByteDots(Words dots, Words weights, Words inputs) { return addDots(dots, weights, inputs); }
KERNEL_INLINE uint32_t byteDotStart(uint32_t inputSum) { return 0U - 128 * inputSum; }
KERNEL_INLINE Floats finishWideDots(Words dots) { return finishDots(dots); }

KERNEL_INLINE Words lookUpBytes(const uint8_t* table, Words indexes) {
  uint32_t parts[4];
  memcpy(parts, table, sizeof parts);
  const auto [a, b, c, d] = parts;
  const Words tables = {a, b, c, d, a, b, c, d, a, b, c, d, a, b, c, d};
  return as<Words>(_mm512_shuffle_epi8(as<__m512i>(tables), as<__m512i>(indexes)));
}

}  // namespace outrider::avx512

#include "../kernels/table.h"

const outrider::Kernels& outrider::avx512Kernels() { return avx512::kTable; }
