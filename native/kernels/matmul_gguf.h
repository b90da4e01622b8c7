// Products with panels that hold a GGUF file's own numbers. They are tiled as those of matmul_quantised.h are.
//
// A stretch's scales and offsets are first widened to floats, which is all that tells some formats apart. So the tiles
// are compiled once for each kind of level, and not for each format. The inputs are rounded to 8 bits with no Hadamard
// turn, since the file's weights have had none.
#pragma once

#include "matmul_quantised.h"
#include "quantise.h"

namespace outrider::INSTRUCTION_SET {

/// `kByHalves` is for levels of six bits, which have a scale for each half of a block.
template <bool kByHalves>
void quantisePlainRow(const float* row, size_t inputs, InputBlock* blocks, size_t stride) {
  for (size_t first = 0; first < inputs; first += kBlock, blocks += stride) {
    const Block block = loadBlock(row + first, inputs - first);
    const float step = maximumOf(magnitudes(block)) * (1 / kLargestLevel);
    const Block levels = levelsOf(block, step > kSmallestStep ? 1 / step : 0);
    const Block halves = sumAcross<8, 4, 2, 1>(levels);
    const float low = elementOf(halves, 0);
    const float high = elementOf(halves, kBlock / 2);
    storeLevels(blocks->levels, levels);
    blocks->scale = step;
    if constexpr (kByHalves) {
      blocks->start = as<int32_t>(integerOf(-32 * low));
      blocks->more = as<int32_t>(integerOf(-32 * high));
    } else {
      blocks->start = as<int32_t>(byteDotStart(integerOf(low + high)));
      blocks->more = as<int32_t>(step * (low + high));
    }
  }
}

/// A block's scale for each output, and then its offset or, with six bits, the scale of its second half.
struct BlockFactors {
  float scales[kBlock];
  float more[kBlock];
};

KERNEL_INLINE Floats smallToFloats(Words values) { return as<Floats>(values | as<uint32_t>(kRounder)) - kRounder; }

template <Format kFormat>
KERNEL_INLINE void widenFactors(const uint8_t* stretch, size_t blocks, BlockFactors* factors) {
  constexpr GgufLayout kLayout = layoutOf(kFormat);
  const uint8_t* words = stretch + headerBytes(kLayout);
  for (size_t block = 0; block < blocks; block++, words += blockBytes(kLayout)) {
    UNROLL for (size_t lane = 0; lane < kBlock; lane += kLanes) {
      Floats scale = {};
      Floats more = {};
      if constexpr (kLayout.headerWords == 0) {
        scale = loadHalves(words + 2 * lane);
        more = kLayout.blockWords == 2 ? loadHalves(words + 2 * (kBlock + lane)) : scale * -kLayout.zeroLevel;
      } else {
        const Words pair = loadShorts(words + 2 * lane);
        const Floats unit = loadHalves(stretch + 2 * lane);
        scale = unit * (smallToFloats(pair & 0xffU) - kLayout.zeroLevel);
        const Floats second = smallToFloats(pair >> 8U) - kLayout.zeroLevel;
        more = second * (kLayout.headerWords == 2 ? -loadHalves(stretch + 2 * (kBlock + lane)) : unit);
      }
      store(factors[block].scales + lane, scale);
      store(factors[block].more + lane, more);
    }
  }
}

/// The weights of IQ4_NL's sixteen levels, with zero at 128.
alignas(16) constexpr uint8_t kUnevenLevels[16] = {1,   24,  45,  63,  79,  93,  106, 118,
                                                   129, 141, 153, 166, 181, 197, 217, 241};

template <Levels kLevels>
KERNEL_INLINE Words loadGgufLevels(const uint8_t* levels, size_t step) {
  if constexpr (kLevels == Levels::eight) return load<Words>(levels + step * kStepBytes);
  const Words low = loadLevels<Format::q4>(levels, step);
  const uint8_t* planes = levels + 4 * kStepBytes;
  // This moves a byte's bits from `from` up to just above its low nibble.
  const auto lifted = [](Words plane, size_t from) INLINE_LAMBDA {
    return from < 4 ? plane << static_cast<uint32_t>(4 - from) : plane >> static_cast<uint32_t>(from - 4);
  };
  if constexpr (kLevels == Levels::five) return low | (lifted(load<Words>(planes), step) & 0x10101010U);
  if constexpr (kLevels == Levels::six) {
    return low | (lifted(load<Words>(planes + step / 4 * kStepBytes), step % 4 * 2) & 0x30303030U);
  }
  if constexpr (kLevels == Levels::uneven) return lookUpBytes(kUnevenLevels, low);
  return low;
}

/// Levels of four bits need no more care than q4's: sixteen products of 15 and 127 fit in 16 bits.
template <Levels kLevels>
KERNEL_INLINE Words addGgufDots(Words dots, Words weights, Words inputs) {
  if constexpr (kLevels == Levels::four) return addDots(dots, weights, inputs);
  else if constexpr (kLevels == Levels::five || kLevels == Levels::six) return addWideDots(dots, weights, inputs);
  else return addByteDots(dots, weights, inputs);
}

/// What one tile multiplies: a run of blocks, by the rows that start at `x`.
struct GgufTile {
  const uint8_t* levels;
  size_t blockBytes;
  size_t blocks;
  const BlockFactors* factors;
  const InputBlock* x;
  size_t stride;
  float* sums;
  /// For each block the tile prefetches `share` bytes, starting at `upcoming`.
  uintptr_t upcoming;
  size_t share;
};

/// Adds the products of a block, or of the half of one that has a scale of its own, for the outputs of one strip.
template <Levels kLevels, size_t kRows, size_t kPart>
KERNEL_INLINE void addGgufPart(const uint8_t* levels, const BlockFactors& factors, const InputBlock* x, size_t strip,
                               float* sums) {
  constexpr size_t kVectors = tileVectors(kRows);
  constexpr bool kHasOffset = kLevels == Levels::four || kLevels == Levels::five;
  constexpr size_t kSteps = kLevels == Levels::six ? kStepsInBlock / 2 : kStepsInBlock;
  // Keeps the compiler from holding inputs over from one strip to the next, for which there are no registers.
  __asm__ volatile("" ::: "memory");
  Words dots[kRows][kVectors];
  UNROLL for (size_t row = 0; row < kRows; row++) {
    const Words start = kHasOffset ? Words{} : splatWord(kPart == 0 ? &x[row].start : &x[row].more);
    UNROLL for (size_t i = 0; i < kVectors; i++) dots[row][i] = start;
  }
  UNROLL for (size_t step = kPart * kSteps; step < (kPart + 1) * kSteps; step++) {
    Words weights[kVectors];
    UNROLL for (size_t i = 0; i < kVectors; i++) {
      weights[i] = loadGgufLevels<kLevels>(levels + 4 * (strip + i * kLanes), step);
    }
    UNROLL for (size_t row = 0; row < kRows; row++) {
      const Words four = splatWord(x[row].levels + 4 * step);
      UNROLL for (size_t i = 0; i < kVectors; i++) dots[row][i] = addGgufDots<kLevels>(dots[row][i], weights[i], four);
    }
    __asm__ volatile("" ::: "memory");
  }
  Floats scales[kVectors];
  Floats offsets[kVectors];
  UNROLL for (size_t i = 0; i < kVectors; i++) {
    scales[i] = load((kPart == 0 ? factors.scales : factors.more) + strip + i * kLanes);
    offsets[i] = load(factors.more + strip + i * kLanes);
  }
  UNROLL for (size_t row = 0; row < kRows; row++) {
    const Floats scale = splat(x[row].scale);
    const auto inputSum = as<Floats>(splatWord(&x[row].more));
    UNROLL for (size_t i = 0; i < kVectors; i++) {
      float* sum = sums + row * kBlock + strip + i * kLanes;
      const Floats dot = kLevels == Levels::four ? finishDots(dots[row][i]) : finishWideDots(dots[row][i]);
      const Floats before = kHasOffset ? fused(offsets[i], inputSum, load(sum)) : load(sum);
      store(sum, fused(dot, scales[i] * scale, before));
    }
  }
}

template <Levels kLevels, size_t kRows>
__attribute__((noinline)) void addGgufTile(GgufTile tile) {
  constexpr size_t kWidth = tileVectors(kRows) * kLanes;
  Prefetcher ahead(tile.upcoming, (tile.share * kWidth + kBlock - 1) / kBlock, kWeightWindow);
  const uint8_t* levels = tile.levels;
  const InputBlock* x = tile.x;
  float* sums = tile.sums;
  for (size_t block = 0; block < tile.blocks; block++, levels += tile.blockBytes, x += tile.stride) {
    NO_UNROLL for (size_t strip = 0; strip < kBlock; strip += kWidth) {
      ahead.tick();
      addGgufPart<kLevels, kRows, 0>(levels, tile.factors[block], x, strip, sums);
      if constexpr (kLevels == Levels::six) addGgufPart<kLevels, kRows, 1>(levels, tile.factors[block], x, strip, sums);
    }
  }
}

template <Format kFormat>
void multiplyGguf(const PanelProduct& product) {
  constexpr GgufLayout kLayout = layoutOf(kFormat);
  constexpr size_t kStretchBytes = headerBytes(kLayout) + kStretch * blockBytes(kLayout);
  const size_t rows = product.rows;
  const Tiling tiling = tilingOf<kTileRows>(rows);
  const size_t total = blocksIn(product.inputs);
  const size_t share = (kStretchBytes / kStretch + tiling.tiles - 1) / tiling.tiles;
  alignas(64) BlockFactors factors[kStretch];
  memset(product.sums, 0, rows * kBlock * sizeof(float));
  const uint8_t* stretch = product.panel;
  for (size_t first = 0; first < total; first += kStretch) {
    if (first > 0) stretch += kStretchBytes;
    const size_t blocks = smaller(kStretch, total - first);
    widenFactors<kFormat>(stretch, blocks, factors);
    const uint8_t* levels = stretch + headerBytes(kLayout) + kLayout.blockWords * 2 * kBlock;
    uintptr_t upcoming = reinterpret_cast<uintptr_t>(stretch) + kWeightWindow;
    for (size_t tile = 0, row = 0; tile < tiling.tiles; row += tiling.rowsOf(tile++)) {
      withConstantRows<kTileRows>(tiling.rowsOf(tile), [&](auto count) INLINE_LAMBDA {
        addGgufTile<layoutOf(kFormat).levels, decltype(count)::value>({levels, blockBytes(kLayout), blocks, factors,
                                                                       product.blocks + first * rows + row, rows,
                                                                       product.sums + row * kBlock, upcoming, share});
      });
      upcoming += blocks * share;
    }
  }
}

}  // namespace outrider::INSTRUCTION_SET
