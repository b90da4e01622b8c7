// AVX-512 for a processor that has only AVX2, so that the tests can run instruction_sets/avx512.cpp anywhere. SIMDe has
// the arithmetic. Debian's lacks five conversions, which are made here from the AVX2 forms of the same instructions.
#pragma once

#include <immintrin.h>
#include <simde/x86/avx512/dpbusd.h>
#include <simde/x86/avx512/fmadd.h>
#include <simde/x86/avx512/permutexvar.h>
#include <simde/x86/avx512/shuffle.h>

#include <cstdint>
#include <cstring>

namespace emulated {

typedef float Floats __attribute__((vector_size(64)));

/// Applies a conversion to each half of a vector.
template <typename To, typename FromHalf, typename From, typename Convert>
static inline To byHalves(From from, Convert convert) {
  FromHalf halves[2];
  static_assert(sizeof halves == sizeof from);
  memcpy(halves, &from, sizeof from);
  const decltype(convert(halves[0])) converted[2] = {convert(halves[0]), convert(halves[1])};
  To to;
  static_assert(sizeof converted == sizeof to);
  memcpy(&to, converted, sizeof to);
  return to;
}

static inline __m128i lowBytes(simde__m512i words) {
  uint32_t lanes[16];
  memcpy(lanes, &words, sizeof lanes);
  uint8_t bytes[16];
  for (int lane = 0; lane < 16; lane++) bytes[lane] = static_cast<uint8_t>(lanes[lane]);
  return _mm_loadu_si128(reinterpret_cast<const __m128i*>(bytes));
}

}  // namespace emulated

#undef _mm512_cvtps_ph
#define _mm512_fmadd_ps simde_mm512_fmadd_ps
#define _mm512_permutexvar_ps simde_mm512_permutexvar_ps
#define _mm512_shuffle_epi8 simde_mm512_shuffle_epi8
#define _mm512_dpbusd_epi32 simde_mm512_dpbusd_epi32
#define _mm512_cvtepi32_epi8 emulated::lowBytes
#define _mm512_cvtepu16_epi32(x) \
  emulated::byHalves<simde__m512i, __m128i>(x, [](__m128i half) { return _mm256_cvtepu16_epi32(half); })
#define _mm512_cvtph_ps(x) \
  emulated::byHalves<emulated::Floats, __m128i>(x, [](__m128i half) { return _mm256_cvtph_ps(half); })
#define _mm512_cvtepi32_ps(x) \
  emulated::byHalves<emulated::Floats, __m256i>(x, [](__m256i half) { return _mm256_cvtepi32_ps(half); })
#define _mm512_cvtps_ph(x, mode) \
  emulated::byHalves<__m256i, __m256>(x, [](__m256 half) { return _mm256_cvtps_ph(half, mode); })
