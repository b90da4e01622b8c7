// Rounds weights and inputs for the q8 and q4 formats.
//
// Both sides of a product first turn each block of 32 by a Hadamard matrix. That leaves their dot product as it was,
// and spreads an outlier over its block, so that it no longer sets a coarse step for the other 31 values.
//
// The levels are also kept small enough for AVX2 to add a whole block's products in 16 bits, which nearly halves its
// work. It adds the elements 0, 1, 4, 5, 8, 9, … in one 16-bit lane, and the other sixteen in another. Each of those
// halves has a Euclidean length of at most 181 on both sides, so its dot product is at most 181² < 2¹⁵.
#pragma once

#include "half.h"
#include "vectors.h"

namespace outrider::INSTRUCTION_SET {

constexpr float kLargestLevel = 127;
/// The longest that half a block may be before it is rounded. Rounding its sixteen values can add 2, which makes 181.
constexpr float kLongestHalf = 179;
/// A block with a smaller step counts as zeros, since its squares would underflow.
constexpr float kSmallestStep = 1e-15F;

template <Format kFormat>
constexpr int32_t kZeroLevel = kFormat == Format::q8 ? 128 : 8;

template <size_t kDistance = 1>
KERNEL_INLINE Block hadamard(const Block& block) {
  const Block others = partners<kDistance>(block);
  const Block mixed = blockOf([&](size_t i) INLINE_LAMBDA {
    if constexpr (kDistance >= kLanes) {
      return ((i * kLanes) & kDistance) != 0 ? others.vectors[i] - block.vectors[i]
                                             : others.vectors[i] + block.vectors[i];
    } else {
      float signs[kLanes];
      UNROLL for (size_t lane = 0; lane < kLanes; lane++) signs[lane] = (lane & kDistance) != 0 ? -1 : 1;
      return fused(block.vectors[i], load(signs), others.vectors[i]);
    }
  });
  if constexpr (2 * kDistance < kBlock) return hadamard<2 * kDistance>(mixed);
  else return mixed;
}

KERNEL_INLINE Block magnitudes(const Block& block) {
  return blockOf([&](size_t i) INLINE_LAMBDA { return magnitude(block.vectors[i]); });
}

/// The finest step at which `peak` and both halves of the block fit. It is not finite if the block is not.
KERNEL_INLINE float stepFor(const Block& block, float peak) {
  const Block squares = blockOf([&](size_t i) INLINE_LAMBDA { return block.vectors[i] * block.vectors[i]; });
  const float byLength =
      __builtin_sqrtf(elementOf(maximumAcross<2>(sumAcross<16, 8, 4, 1>(squares)), 0)) * (1 / kLongestHalf);
  const float byPeak = peak * (1 / kLargestLevel);
  return byPeak > byLength ? byPeak : byLength;
}

KERNEL_INLINE Block levelsOf(const Block& block, float inverseStep) {
  return blockOf([&](size_t i) INLINE_LAMBDA { return nearest(block.vectors[i] * inverseStep); });
}

KERNEL_INLINE Block clamped(const Block& block, float low, float high) {
  return blockOf([&](size_t i) INLINE_LAMBDA { return clamp(block.vectors[i], low, high); });
}

/// Stores the low byte of each level, which must be an integer.
KERNEL_INLINE void storeLevels(void* target, const Block& levels) {
  UNROLL for (size_t i = 0; i < kVectorsInBlock; i++) {
    storeLowBytes(static_cast<uint8_t*>(target) + i * kLanes, as<Words>(levels.vectors[i] + kRounder));
  }
}

/// A small integer in two's complement. Unlike a cast, this is defined for a NaN too.
KERNEL_INLINE uint32_t integerOf(float value) { return as<uint32_t>(value + kRounder) - as<uint32_t>(kRounder); }

template <Format kFormat>
void quantiseRow(const float* row, size_t inputs, InputBlock* blocks, size_t stride) {
  for (size_t first = 0; first < inputs; first += kBlock, blocks += stride) {
    const Block block = hadamard(loadBlock(row + first, inputs - first));
    // AVX2 saturates the sum of two neighbours' products with unsigned weights, unless their levels sum to at most 128.
    const Block pairs = sumAcross<1>(block);
    const Block peaks = blockOf(
        [&](size_t i) INLINE_LAMBDA { return maximum(magnitude(block.vectors[i]), magnitude(pairs.vectors[i])); });
    const float step = stepFor(block, maximumOf(peaks));
    const Block levels = levelsOf(block, step > kSmallestStep ? 1 / step : 0);
    const Block sums = sumAcross<16, 8, 4, 1>(levels);
    storeLevels(blocks->levels, levels);
    // The two Hadamard matrices together multiply a dot product by 32.
    blocks->scale = step * (1.0F / kBlock);
    blocks->start =
        as<int32_t>(dotStart(kZeroLevel<kFormat>, integerOf(elementOf(sums, 0)), integerOf(elementOf(sums, 2))));
  }
}

struct WeightBlock {
  uint16_t scale;
  Block levels;
};

KERNEL_INLINE WeightBlock toEightBits(const Block& block) {
  const float step = stepFor(block, maximumOf(magnitudes(block)));
  uint16_t scale = toHalf(step);
  if (fromHalf(scale) < step && step < kLargestHalf) scale++;
  return {scale, clamped(levelsOf(block, scale == 0 ? 0 : 1 / fromHalf(scale)), -kLargestLevel, kLargestLevel)};
}

/// Tries several steps, each refitted by least squares, and takes the one with the least error.
KERNEL_INLINE WeightBlock toFourBits(const Block& block) {
  constexpr float kPeakLevels[] = {8, 6.8F, 7.1F, 7.4F, 7.7F, 8.3F, 8.6F, 8.9F, 9.2F, 9.6F, -7, -7.4F};
  const float size = maximumOf(magnitudes(block));
  // Levels run from −8 to 7, so the peak usually goes to the negative side.
  const float peak = maximumOf(block) < size ? -size : size;
  float bestFit = 0;
  float bestStep = 0;
  for (const float peakLevel : kPeakLevels) {
    const Block levels = clamped(levelsOf(block, size > kSmallestStep ? -peakLevel / peak : 0), -8, 7);
    const float cross = sumOf(blockOf([&](size_t i) INLINE_LAMBDA { return levels.vectors[i] * block.vectors[i]; }));
    const float square = sumOf(blockOf([&](size_t i) INLINE_LAMBDA { return levels.vectors[i] * levels.vectors[i]; }));
    const float step = square > 0 ? cross / square : 0;
    bestStep = cross * step > bestFit ? step : bestStep;
    bestFit = cross * step > bestFit ? cross * step : bestFit;
  }
  const uint16_t scale = toHalf(bestStep);
  return {scale, clamped(levelsOf(block, fromHalf(scale) == 0 ? 0 : 1 / fromHalf(scale)), -8, 7)};
}

template <Format kFormat>
void packBlocks(const float* weights, size_t rows, size_t inputs, uint8_t* panel) {
  constexpr size_t kSteps = kFormat == Format::q8 ? 8 : 4;
  for (size_t row = 0; row < kBlock; row++) {
    uint8_t* target = panel;
    for (size_t first = 0; first < inputs; first += kBlock, target += blockBytes(kFormat)) {
      const Block block = row < rows ? hadamard(loadBlock(weights + row * inputs + first, inputs - first)) : Block{};
      const WeightBlock rounded = kFormat == Format::q8 ? toEightBits(block) : toFourBits(block);
      constexpr auto kZero = static_cast<float>(kZeroLevel<kFormat>);
      uint32_t steps[8];
      storeLevels(steps, blockOf([&](size_t i) INLINE_LAMBDA { return rounded.levels.vectors[i] + kZero; }));
      store(target + 2 * row, rounded.scale);
      for (size_t step = 0; step < kSteps; step++) {
        const uint32_t high = kFormat == Format::q4 ? steps[step + 4] << 4U : 0;
        store(target + 2 * kBlock + 4 * (step * kBlock + row), steps[step] | high);
      }
    }
  }
}

}  // namespace outrider::INSTRUCTION_SET
