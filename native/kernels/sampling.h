// The scans of a row of logits that sampling and a drafter's ranking make. src/decoding/ defines them, in ranking.ts,
// noise.ts, filters.ts and portable-math.ts, and explains the method. These give the same bits, and a test checks that.
#pragma once

#include "vectors.h"

namespace outrider::INSTRUCTION_SET {

constexpr double kLn2 = 0.6931471805599453;

/// The natural logarithm of a positive, normal number.
inline double logarithm(double x) {
  const auto bits = as<uint64_t>(x);
  auto twos = static_cast<int>(bits >> 52U) - 1023;
  auto fraction = as<double>((bits & 0xfffffffffffffULL) | 0x3ff0000000000000ULL);
  if (fraction > 1.4142135623730951) {
    fraction /= 2;
    twos++;
  }
  const double ratio = (fraction - 1) / (fraction + 1);
  const double square = ratio * ratio;
  double series = 0;
  UNROLL for (int odd = 21; odd > 0; odd -= 2) series = series * square + 1.0 / odd;
  return twos * kLn2 + 2 * ratio * series;
}

KERNEL_INLINE uint32_t noiseBits(const Ranking& task, uint32_t counter) {
  uint32_t bits = (counter + task.key[0]) * 0x9e3779b1U;
  bits = (bits ^ (bits >> 16U) ^ task.key[1]) * 0x85ebca6bU;
  return (bits ^ (bits >> 15U)) * 0xc2b2ae35U;
}

KERNEL_INLINE double exponentialNoise(uint32_t bits) { return -logarithm(1 - (bits + 0.5) * 0x1p-32); }

/// An upper bound on the noise of the tokens in a group of 32.
KERNEL_INLINE double noiseBound(const Ranking& task, uint32_t group) {
  const uint32_t bits = noiseBits(task, ~(2 * group));
  return ((bits == 0 ? 32 : __builtin_clz(bits)) + 6) * kLn2;
}

inline double gumbel(const Ranking& task, uint32_t token) {
  const uint32_t group = token / kBlock;
  const double least = exponentialNoise(noiseBits(task, ~(2 * group))) / kBlock;
  const uint32_t holder = noiseBits(task, ~(2 * group + 1)) >> 27U;
  return -logarithm(token % kBlock == holder ? least : least + exponentialNoise(noiseBits(task, token)));
}

/// The largest of up to 32 logits. A NaN among them counts as no logit.
KERNEL_INLINE float bestOf(const float* logits, size_t count) {
  const Block block = loadBlock(logits, count, -__builtin_inff());
  return maximumOf(
      blockOf([&](size_t i) INLINE_LAMBDA { return maximum(block.vectors[i], splat(-__builtin_inff())); }));
}

inline size_t rank(const Ranking& task) {
  const bool noised = task.temperature > 0;
  size_t found = 0;
  double bar = -__builtin_inf();
  for (size_t first = 0; first < task.count; first += kBlock) {
    const double reach =
        noised ? bar - task.temperature * noiseBound(task, static_cast<uint32_t>(first / kBlock)) : bar;
    const double floor = reach > task.cutoff ? reach : task.cutoff;
    if (bestOf(task.logits + first, task.count - first) < floor) continue;
    for (size_t token = first; token < smaller(task.count, first + kBlock); token++) {
      const double logit = task.logits[token];
      if (logit < floor) continue;
      const double score = noised ? logit + task.temperature * gumbel(task, static_cast<uint32_t>(token)) : logit;
      if (!(score > bar)) continue;
      found = smaller(found + 1, task.width);
      size_t at = found - 1;
      for (; at > 0 && task.scores[at - 1] < score; at--) {
        task.scores[at] = task.scores[at - 1];
        task.tokens[at] = task.tokens[at - 1];
      }
      task.scores[at] = score;
      task.tokens[at] = static_cast<int32_t>(token);
      if (found == task.width) bar = task.scores[found - 1];
    }
  }
  return found;
}

inline void histogram(const Histogram& task) {
  for (size_t token = 0; token < task.count; token++) {
    const double depth = (task.best - task.logits[token]) * task.bucketsPerLogit;
    if (!(task.logits[token] >= task.floor && depth >= 0 && depth < static_cast<double>(task.buckets))) continue;
    const auto bucket = static_cast<int32_t>(depth);
    const double rest = (depth - bucket) / task.bucketsPerNat;
    task.weights[bucket] += task.bucketWeights[bucket] * (1 - rest * (1 - rest / 2));
  }
}

}  // namespace outrider::INSTRUCTION_SET
