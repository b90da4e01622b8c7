// Kernels that work on one row: sums, norms, activations and rotary positions.
#pragma once

#include "prefetch.h"
#include "vectors.h"

namespace outrider::INSTRUCTION_SET {

inline void add(float* sum, const float* values, size_t width) {
  forEachVector(width, [&](size_t at, size_t count) INLINE_LAMBDA {
    storeFirst(sum + at, loadFirst(sum + at, count) + loadFirst(values + at, count), count);
  });
}

inline void addConstant(float* sum, float value, size_t width) {
  forEachVector(width, [&](size_t at, size_t count)
                           INLINE_LAMBDA { storeFirst(sum + at, loadFirst(sum + at, count) + value, count); });
}

inline void scale(float* values, const float* factors, size_t width) {
  forEachVector(width, [&](size_t at, size_t count) INLINE_LAMBDA {
    storeFirst(values + at, loadFirst(values + at, count) * loadFirst(factors + at, count), count);
  });
}

inline void normalise(const float* row, size_t width, const Norm& norm, float* output) {
  const auto size = static_cast<float>(width);
  if (norm.centres) {
    const float mean = sumOf(row, width) / size;
    memmove(output, row, width * sizeof(float));
    addConstant(output, -mean, width);
    row = output;
  }
  const float inverse = 1 / __builtin_sqrtf(dotOf(row, row, width) / size + norm.epsilon);
  forEachVector(width, [&](size_t at, size_t count) INLINE_LAMBDA {
    storeFirst(output + at, loadFirst(row + at, count) * inverse * loadFirst(norm.gain + at, count), count);
  });
  if (norm.offset != nullptr) add(output, norm.offset, width);
}

/// x times the logistic function of `gate`.
KERNEL_INLINE Floats timesSigmoid(Floats x, Floats gate) { return x / (exponential(-gate) + 1.0F); }

/// x times the normal distribution's share under x, by formula 7.1.26 of Abramowitz and Stegun.
KERNEL_INLINE Floats exactGelu(Floats x) {
  constexpr float kTerms[] = {-1.453152027F, 1.421413741F, -0.284496736F, 0.254829592F};
  const Floats z = magnitude(x) * 0.70710678F;
  const Floats t = 1.0F / fused(z, splat(0.3275911F), splat(1));
  Floats series = splat(1.061405429F);
  UNROLL for (const float term : kTerms) series = fused(series, t, splat(term));
  const Floats tail = series * t * exponential(-(z * z)) * 0.5F;
  return x * (x < Floats{} ? tail : 1.0F - tail);
}

inline void activate(Activation activation, const float* row, const float* gated, size_t width, float* output) {
  const auto apply = [&](auto function) INLINE_LAMBDA {
    forEachVector(width, [&](size_t at, size_t count) INLINE_LAMBDA {
      const Floats activated = function(loadFirst(row + at, count));
      storeFirst(output + at, gated != nullptr ? activated * loadFirst(gated + at, count) : activated, count);
    });
  };
  switch (activation) {
    case Activation::relu:
      return apply([](Floats x) INLINE_LAMBDA { return maximum(Floats{}, x); });
    case Activation::silu:
      return apply([](Floats x) INLINE_LAMBDA { return timesSigmoid(x, x); });
    case Activation::gelu:
      return apply([](Floats x) INLINE_LAMBDA { return exactGelu(x); });
    case Activation::geluTanh:
      // (1 + tanh u) / 2 is the logistic function of 2u.
      return apply([](Floats x) INLINE_LAMBDA {
        return timesSigmoid(x, x * fused(x * x, splat(0.071354816F), splat(1.5957691F)));
      });
  }
}

inline void rotate(float* head, size_t pairs, const float* cos, const float* sin) {
  forEachVector(pairs, [&](size_t at, size_t count) INLINE_LAMBDA {
    const Floats first = loadFirst(head + at, count);
    const Floats second = loadFirst(head + pairs + at, count);
    const Floats cosine = loadFirst(cos + at, count);
    const Floats sine = loadFirst(sin + at, count);
    storeFirst(head + at, first * cosine - second * sine, count);
    storeFirst(head + pairs + at, second * cosine + first * sine, count);
  });
}

inline uint32_t readThrough(const uint8_t* bytes, size_t count) {
  const size_t each = count / kStreams / kLineBytes * kLineBytes;
  uint32_t checksum = 0;
  for (size_t at = 0; at < each; at += kLineBytes) {
    UNROLL for (size_t stream = 0; stream < kStreams; stream++) checksum ^= load<uint32_t>(bytes + stream * each + at);
  }
  return checksum;
}

}  // namespace outrider::INSTRUCTION_SET
