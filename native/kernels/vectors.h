// What the kernels build on an instruction set's primitives.
//
// The kernels are written once, over `Floats`: a vector of the set's own width, which is a single float in the portable
// set. Work within a lane gives the same bits at any width. Work across lanes is defined on a `Block` of 32 floats, in
// an order that no width changes. A file in instruction_sets/ defines the primitives and then includes the kernels.
#pragma once

#include <cstring>

#include "kernels.h"

namespace outrider::INSTRUCTION_SET {

constexpr size_t kLanes = sizeof(Floats) / sizeof(float);  // NOLINT(bugprone-sizeof-expression)
constexpr size_t kVectorsInBlock = kBlock / kLanes;

KERNEL_INLINE size_t smaller(size_t a, size_t b) { return a < b ? a : b; }
KERNEL_INLINE size_t larger(size_t a, size_t b) { return a > b ? a : b; }

template <typename Vector = Floats>
KERNEL_INLINE Vector load(const void* source) {
  Vector vector;
  memcpy(&vector, source, sizeof vector);
  return vector;
}

template <typename Vector>
KERNEL_INLINE void store(void* target, Vector vector) {
  memcpy(target, &vector, sizeof vector);
}

/// The same four bytes in every lane.
KERNEL_INLINE Words splatWord(const void* source) { return load<uint32_t>(source) + Words{}; }

/// The same value in every lane. Subtracting zero keeps the sign of a negative zero, which adding it would not.
KERNEL_INLINE Floats splat(float value) { return value - Floats{}; }
KERNEL_INLINE Floats maximum(Floats a, Floats b) { return a > b ? a : b; }
KERNEL_INLINE Floats minimum(Floats a, Floats b) { return a < b ? a : b; }
KERNEL_INLINE Floats clamp(Floats x, float low, float high) { return minimum(splat(high), maximum(splat(low), x)); }
KERNEL_INLINE Floats magnitude(Floats x) { return as<Floats>(as<Words>(x) & 0x7fffffffU); }

/// Adding this rounds a small float to the nearest integer, which is then the low bits of the sum.
constexpr float kRounder = 0x1.8p23F;
KERNEL_INLINE Floats nearest(Floats x) { return (x + kRounder) - kRounder; }

template <Format kFormat>
KERNEL_INLINE Floats loadWidened(const uint8_t* source) {
  if constexpr (kFormat == Format::f16) return loadHalves(source);
  else if constexpr (kFormat == Format::bf16) return as<Floats>(loadShorts(source) << 16U);
  else return load(source);
}

/// Calls `visit(offset, count)` for each vector of a row. Only the last can have fewer than kLanes values.
template <typename Visit>
KERNEL_INLINE void forEachVector(size_t width, Visit visit) {
  size_t offset = 0;
  for (; offset + kLanes <= width; offset += kLanes) visit(offset, kLanes);
  if (offset < width) visit(offset, width - offset);
}

/// Loads the first `count` lanes, and sets the rest to zero.
KERNEL_INLINE Floats loadFirst(const float* source, size_t count) {
  if (count == kLanes) return load(source);
  float lanes[kLanes] = {};
  memcpy(lanes, source, count * sizeof(float));
  return load(lanes);
}

KERNEL_INLINE void storeFirst(float* target, Floats vector, size_t count) {
  if (count == kLanes) return store(target, vector);
  float lanes[kLanes];
  store(lanes, vector);
  memcpy(target, lanes, count * sizeof(float));
}

struct Block {
  Floats vectors[kVectorsInBlock];
};

/// The block whose vector number i is `make(i)`.
template <typename Make>
KERNEL_INLINE Block blockOf(Make make) {
  Block block;
  UNROLL for (size_t i = 0; i < kVectorsInBlock; i++) block.vectors[i] = make(i);
  return block;
}

/// Loads up to 32 floats, and fills the rest of the block with `padding`.
KERNEL_INLINE Block loadBlock(const float* source, size_t count, float padding = 0) {
  float padded[kBlock];
  if (count < kBlock) {
    for (size_t i = 0; i < kBlock; i++) padded[i] = i < count ? source[i] : padding;
    source = padded;
  }
  return blockOf([&](size_t i) INLINE_LAMBDA { return load(source + i * kLanes); });
}

/// Element i of the result is element i XOR kDistance of the block.
template <size_t kDistance>
KERNEL_INLINE Block partners(const Block& block) {
  return blockOf([&](size_t i) INLINE_LAMBDA {
    if constexpr (kDistance < kLanes) return swapLanes<kDistance>(block.vectors[i]);
    else return block.vectors[i ^ (kDistance / kLanes)];
  });
}

/// Adds to each element its partner at the first distance, then its partner at the second, and so on.
template <size_t kDistance, size_t... kRest>
KERNEL_INLINE Block sumAcross(const Block& block) {
  const Block others = partners<kDistance>(block);
  const Block sums = blockOf([&](size_t i) INLINE_LAMBDA { return block.vectors[i] + others.vectors[i]; });
  if constexpr (sizeof...(kRest) > 0) return sumAcross<kRest...>(sums);
  else return sums;
}

template <size_t kDistance, size_t... kRest>
KERNEL_INLINE Block maximumAcross(const Block& block) {
  const Block others = partners<kDistance>(block);
  const Block most = blockOf([&](size_t i) INLINE_LAMBDA { return maximum(block.vectors[i], others.vectors[i]); });
  if constexpr (sizeof...(kRest) > 0) return maximumAcross<kRest...>(most);
  else return most;
}

KERNEL_INLINE float elementOf(const Block& block, size_t index) {
  return laneOf(block.vectors[index / kLanes], index % kLanes);
}

KERNEL_INLINE float sumOf(const Block& block) { return elementOf(sumAcross<16, 8, 4, 2, 1>(block), 0); }
KERNEL_INLINE float maximumOf(const Block& block) { return elementOf(maximumAcross<16, 8, 4, 2, 1>(block), 0); }

/// The sum of a row, taken in 32 interleaved parts.
KERNEL_INLINE float sumOf(const float* row, size_t width) {
  Block sums = {};
  for (size_t offset = 0; offset < width; offset += kBlock) {
    const Block next = loadBlock(row + offset, width - offset);
    sums = blockOf([&](size_t i) INLINE_LAMBDA { return sums.vectors[i] + next.vectors[i]; });
  }
  return sumOf(sums);
}

KERNEL_INLINE float dotOf(const float* a, const float* b, size_t width) {
  Block sums = {};
  for (size_t offset = 0; offset < width; offset += kBlock) {
    const Block left = loadBlock(a + offset, width - offset);
    const Block right = loadBlock(b + offset, width - offset);
    sums = blockOf([&](size_t i) INLINE_LAMBDA { return fused(left.vectors[i], right.vectors[i], sums.vectors[i]); });
  }
  return sumOf(sums);
}

/// e to the x, within two units in the last place. It is 0 under −60, which keeps slow subnormal numbers out of sums.
KERNEL_INLINE Floats exponential(Floats x) {
  const Floats bounded = clamp(x, -60, 88);
  const Floats rounded = fused(bounded, splat(0x1.715476p0F), splat(kRounder));
  const Floats twos = rounded - kRounder;
  // ln 2 is taken away in two parts, so that the rest is nearly exact. Taylor's series does the remainder.
  const Floats rest = fused(twos, splat(-0x1.7f7d1cp-20F), fused(twos, splat(-0x1.62e4p-1F), bounded));
  constexpr float kTerms[] = {1.0F / 720, 1.0F / 120, 1.0F / 24, 1.0F / 6, 0.5F, 1, 1};
  Floats series = splat(1.0F / 5040);
  UNROLL for (const float term : kTerms) series = fused(series, rest, splat(term));
  const auto power = as<Floats>((as<Words>(rounded) + 127U) << 23U);
  return x < splat(-60) ? Floats{} : series * power;
}

/// Rows, dealt into as few tiles as will hold them, and as evenly as possible. A tile's sums fit in the registers.
struct Tiling {
  size_t tiles;
  size_t rowsEach;
  /// How many of the first tiles have one row more.
  size_t fuller;

  [[nodiscard]] KERNEL_METHOD size_t rowsOf(size_t tile) const { return rowsEach + (tile < fuller ? 1 : 0); }
};

template <size_t kMostRows>
KERNEL_INLINE Tiling tilingOf(size_t rows) {
  if (rows <= kMostRows) return {1, rows, 0};
  const size_t tiles = (rows + kMostRows - 1) / kMostRows;
  return {tiles, rows / tiles, rows % tiles};
}

template <size_t kValue>
struct Constant {
  static constexpr size_t value = kValue;
};

/// Calls `run` with the row count as a compile-time constant.
template <size_t kMostRows, typename Run>
KERNEL_INLINE void withConstantRows(size_t rows, Run run) {
  if constexpr (kMostRows > 1) {
    if (rows < kMostRows) return withConstantRows<kMostRows - 1>(rows, run);
  }
  run(Constant<kMostRows>{});
}

/// The vectors across a tile. A short tile spans the panel, so that it has enough independent sums to hide latency.
constexpr size_t tileVectors(size_t rows) { return rows <= 2 ? kVectorsInBlock : kTileVectors; }

}  // namespace outrider::INSTRUCTION_SET
