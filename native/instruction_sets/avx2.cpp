// The primitives for AVX2 with FMA and F16C. portable.cpp says what each one computes.
#define INSTRUCTION_SET avx2

#include <immintrin.h>

#include "../kernels/compiler.h"
#include "instruction_sets.h"

namespace outrider::avx2 {

using Floats = float __attribute__((vector_size(32)));
using Words = uint32_t __attribute__((vector_size(32)));

/// The shape of a tile. Twelve sums, two vectors of weights, an input and a product fill the sixteen registers.
constexpr size_t kTileRows = 6;
constexpr size_t kTileVectors = 2;

KERNEL_INLINE Floats fused(Floats a, Floats b, Floats c) { return _mm256_fmadd_ps(a, b, c); }
KERNEL_INLINE float laneOf(Floats vector, size_t lane) { return vector[lane]; }

template <size_t kDistance>
KERNEL_INLINE Floats swapLanes(Floats vector) {
  if constexpr (kDistance == 1) return _mm256_permute_ps(vector, 0xb1);
  else if constexpr (kDistance == 2) return _mm256_permute_ps(vector, 0x4e);
  else return _mm256_permute2f128_ps(vector, vector, 1);
}

KERNEL_INLINE __m128i loadSixteenBytes(const uint8_t* source) {
  return _mm_loadu_si128(reinterpret_cast<const __m128i*>(source));
}
KERNEL_INLINE Words loadShorts(const uint8_t* source) {
  return as<Words>(_mm256_cvtepu16_epi32(loadSixteenBytes(source)));
}
KERNEL_INLINE Floats loadHalves(const uint8_t* source) { return _mm256_cvtph_ps(loadSixteenBytes(source)); }

KERNEL_INLINE void storeHalves(uint8_t* target, Floats vector) {
  _mm_storeu_si128(reinterpret_cast<__m128i*>(target), _mm256_cvtps_ph(vector, _MM_FROUND_TO_NEAREST_INT));
}

KERNEL_INLINE void storeLowBytes(uint8_t* target, Words vector) {
  const __m256i gathered = _mm256_shuffle_epi8(as<__m256i>(vector), _mm256_set1_epi32(0x0c080400));
  const __m128i joined = _mm_unpacklo_epi32(_mm256_castsi256_si128(gathered), _mm256_extracti128_si256(gathered, 1));
  _mm_storel_epi64(reinterpret_cast<__m128i*>(target), joined);
}

// A lane's dot product is kept as two 16-bit sums, one for each half of the block. They may wrap around on the way.
// The quantiser makes sure that each ends within range: see kernels/quantise.h.

KERNEL_INLINE uint32_t dotStart(uint32_t zeroLevel, uint32_t firstHalf, uint32_t secondHalf) {
  return ((0U - zeroLevel * firstHalf) & 0xffffU) | ((0U - zeroLevel * secondHalf) << 16U);
}

KERNEL_INLINE Words eightBitLevels(Words stored) { return stored; }

KERNEL_INLINE Words addDots(Words dots, Words weights, Words inputs) {
  __m256i sums = _mm256_add_epi16(as<__m256i>(dots), _mm256_maddubs_epi16(as<__m256i>(weights), as<__m256i>(inputs)));
  // Left alone, compilers put all the products before all the sums, and run out of registers.
  __asm__ volatile("" : "+x"(sums));
  return as<Words>(sums);
}

KERNEL_INLINE Floats finishDots(Words dots) {
  return _mm256_cvtepi32_ps(_mm256_madd_epi16(as<__m256i>(dots), _mm256_set1_epi16(1)));
}

KERNEL_INLINE Words addWideDots(Words dots, Words weights, Words inputs) {
  const __m256i pairs = _mm256_maddubs_epi16(as<__m256i>(weights), as<__m256i>(inputs));
  __m256i sums = _mm256_add_epi32(as<__m256i>(dots), _mm256_madd_epi16(pairs, _mm256_set1_epi16(1)));
  __asm__ volatile("" : "+x"(sums));
  return as<Words>(sums);
}

/// Two products with whole bytes would saturate, so the weights give their signs to the inputs and keep their sizes.
KERNEL_INLINE Words addByteDots(Words dots, Words weights, Words inputs) {
  const auto centred = as<__m256i>(weights ^ 0x80808080U);
  return addWideDots(dots, as<Words>(_mm256_abs_epi8(centred)),
                     as<Words>(_mm256_sign_epi8(as<__m256i>(inputs), centred)));
}

KERNEL_INLINE uint32_t byteDotStart(uint32_t /*inputSum*/) { return 0; }
KERNEL_INLINE Floats finishWideDots(Words dots) { return _mm256_cvtepi32_ps(as<__m256i>(dots)); }

KERNEL_INLINE Words lookUpBytes(const uint8_t* table, Words indexes) {
  return as<Words>(_mm256_shuffle_epi8(_mm256_broadcastsi128_si256(loadSixteenBytes(table)), as<__m256i>(indexes)));
}

}  // namespace outrider::avx2

#include "../kernels/table.h"

const outrider::Kernels& outrider::avx2Kernels() { return avx2::kTable; }
