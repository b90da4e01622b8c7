// Products with q8 and q4 panels. A lane holds one output. Each block's dot product is an exact integer, which is
// scaled and added in the order of the blocks.
//
// One row waits on memory while the multipliers idle. So the weights are read once for all rows, and the prefetches for
// what comes next are spread between the rows' arithmetic. Further rows are then nearly free, until the multipliers
// fill.
#pragma once

#include "prefetch.h"
#include "vectors.h"

namespace outrider::INSTRUCTION_SET {

constexpr size_t kStepsInBlock = 8;
constexpr size_t kStepBytes = 4 * kBlock;

/// Loads one step's levels for kLanes outputs.
template <Format kFormat>
KERNEL_INLINE Words loadLevels(const uint8_t* levels, size_t step) {
  if constexpr (kFormat == Format::q8) return eightBitLevels(load<Words>(levels + step * kStepBytes));
  const auto both = load<Words>(levels + step % 4 * kStepBytes);
  return (step < 4 ? both : both >> 4U) & 0x0f0f0f0fU;
}

/// Adds the products of kRows rows with a run of blocks to their sums. For each block it prefetches `share` bytes,
/// starting at `upcoming`.
template <Format kFormat, size_t kRows>
__attribute__((noinline)) void addQuantisedTile(const uint8_t* weights, size_t blocks, const InputBlock* x,
                                                size_t stride, float* sums, uintptr_t upcoming, size_t share) {
  constexpr size_t kVectors = tileVectors(kRows);
  constexpr size_t kWidth = kVectors * kLanes;
  Prefetcher ahead(upcoming, (share * kWidth + kBlock - 1) / kBlock, kWeightWindow);
  for (size_t block = 0; block < blocks; block++, weights += blockBytes(kFormat), x += stride) {
    NO_UNROLL for (size_t strip = 0; strip < kBlock; strip += kWidth) {
      ahead.tick();
      // Keeps the compiler from holding inputs over from one strip to the next, for which there are no registers.
      __asm__ volatile("" ::: "memory");
      Words dots[kRows][kVectors];
      UNROLL for (size_t row = 0; row < kRows; row++) {
        UNROLL for (size_t i = 0; i < kVectors; i++) dots[row][i] = splatWord(&x[row].start);
      }
      UNROLL for (size_t step = 0; step < kStepsInBlock; step++) {
        Words levels[kVectors];
        UNROLL for (size_t i = 0; i < kVectors; i++) {
          levels[i] = loadLevels<kFormat>(weights + 2 * kBlock + 4 * (strip + i * kLanes), step);
        }
        UNROLL for (size_t row = 0; row < kRows; row++) {
          const Words four = splatWord(x[row].levels + 4 * step);
          UNROLL for (size_t i = 0; i < kVectors; i++) dots[row][i] = addDots(dots[row][i], levels[i], four);
        }
        __asm__ volatile("" ::: "memory");
      }
      Floats scales[kVectors];
      UNROLL for (size_t i = 0; i < kVectors; i++) scales[i] = loadHalves(weights + 2 * (strip + i * kLanes));
      UNROLL for (size_t row = 0; row < kRows; row++) {
        const Floats scale = splat(x[row].scale);
        UNROLL for (size_t i = 0; i < kVectors; i++) {
          float* sum = sums + row * kBlock + strip + i * kLanes;
          store(sum, fused(finishDots(dots[row][i]), scales[i] * scale, load(sum)));
        }
      }
    }
  }
}

template <Format kFormat>
void multiplyQuantised(const PanelProduct& product) {
  const size_t rows = product.rows;
  const Tiling tiling = tilingOf<kTileRows>(rows);
  const size_t total = blocksIn(product.inputs);
  const size_t share = (blockBytes(kFormat) + tiling.tiles - 1) / tiling.tiles;
  memset(product.sums, 0, rows * kBlock * sizeof(float));
  for (size_t first = 0; first < total; first += kStretch) {
    const uint8_t* stretch = product.panel + first * blockBytes(kFormat);
    const size_t blocks = smaller(kStretch, total - first);
    uintptr_t upcoming = reinterpret_cast<uintptr_t>(stretch) + kWeightWindow;
    for (size_t tile = 0, row = 0; tile < tiling.tiles; row += tiling.rowsOf(tile++)) {
      withConstantRows<kTileRows>(tiling.rowsOf(tile), [&](auto count) INLINE_LAMBDA {
        addQuantisedTile<kFormat, decltype(count)::value>(stretch, blocks, product.blocks + first * rows + row, rows,
                                                          product.sums + row * kBlock, upcoming, share);
      });
      upcoming += blocks * share;
    }
  }
}

}  // namespace outrider::INSTRUCTION_SET
