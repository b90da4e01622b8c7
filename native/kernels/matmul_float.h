// Products with panels of f32, f16 or bf16. A lane holds one output, and adds its products in the order of the inputs.
#pragma once

#include "half.h"
#include "prefetch.h"
#include "vectors.h"

namespace outrider::INSTRUCTION_SET {

/// Rows that are `stride` values apart.
template <typename Value>
struct Rows {
  Value* first;
  size_t stride;

  [[nodiscard]] KERNEL_METHOD Value* operator[](size_t row) const { return first + row * stride; }
  [[nodiscard]] KERNEL_METHOD Rows from(size_t row, size_t column = 0) const { return {(*this)[row] + column, stride}; }
};

/// Memory to prefetch, and the window in which to do so.
struct Upcoming {
  uintptr_t start;
  size_t window;
};

/// Adds the products of kRows rows with a panel to their sums. The panel has a row of 32 weights for each input, and
/// for each of those this prefetches `share` bytes.
template <Format kFormat, size_t kRows>
__attribute__((noinline)) void addFloatTile(Rows<const uint8_t> panel, size_t inputs, Rows<const float> x,
                                            Rows<float> sums, Upcoming upcoming, size_t share) {
  constexpr size_t kVectors = tileVectors(kRows);
  constexpr size_t kWidth = kVectors * kLanes;
  constexpr size_t kBytes = floatBytes(kFormat);
  Prefetcher ahead(upcoming.start, (share * kWidth + kBlock - 1) / kBlock, upcoming.window);
  for (size_t strip = 0; strip < kBlock; strip += kWidth) {
    Floats totals[kRows][kVectors];
    UNROLL for (size_t row = 0; row < kRows; row++) {
      UNROLL for (size_t i = 0; i < kVectors; i++) totals[row][i] = load(sums[row] + strip + i * kLanes);
    }
    const uint8_t* next = panel.first + strip * kBytes;
    for (size_t input = 0; input < inputs; input++, next += panel.stride) {
      ahead.tick();
      Floats weights[kVectors];
      UNROLL for (size_t i = 0; i < kVectors; i++) weights[i] = loadWidened<kFormat>(next + i * kLanes * kBytes);
      UNROLL for (size_t row = 0; row < kRows; row++) {
        const Floats value = splat(x[row][input]);
        UNROLL for (size_t i = 0; i < kVectors; i++) totals[row][i] = fused(weights[i], value, totals[row][i]);
      }
    }
    UNROLL for (size_t row = 0; row < kRows; row++) {
      UNROLL for (size_t i = 0; i < kVectors; i++) store(sums[row] + strip + i * kLanes, totals[row][i]);
    }
  }
}

/// Adds the rows' products with a stretch of a panel to their sums. Meanwhile it prefetches as many bytes at
/// `upcoming`.
template <Format kFormat>
KERNEL_INLINE void addFloatProducts(Rows<const uint8_t> panel, size_t inputs, const Tiling& tiling, Rows<const float> x,
                                    Rows<float> sums, Upcoming upcoming) {
  const size_t share =
      static_cast<uint32_t>(panelBytes(kFormat, 1) + tiling.tiles - 1) / static_cast<uint32_t>(tiling.tiles);
  for (size_t tile = 0, row = 0; tile < tiling.tiles; row += tiling.rowsOf(tile++)) {
    withConstantRows<kTileRows>(tiling.rowsOf(tile), [&](auto rows) INLINE_LAMBDA {
      addFloatTile<kFormat, decltype(rows)::value>(panel, inputs, x.from(row), sums.from(row), upcoming, share);
    });
    upcoming.start += share * inputs;
  }
}

template <Format kFormat>
void multiplyFloats(const PanelProduct& product) {
  // Every tile takes its turn at one stretch while that is in the first-level cache.
  constexpr size_t kStretch = 8192 / panelBytes(kFormat, 1);
  const Tiling tiling = tilingOf<kTileRows>(product.rows);
  memset(product.sums, 0, product.rows * kBlock * sizeof(float));
  for (size_t first = 0; first < product.inputs; first += kStretch) {
    const uint8_t* stretch = product.panel + panelBytes(kFormat, first);
    const size_t inputs = smaller(kStretch, product.inputs - first);
    addFloatProducts<kFormat>({stretch, panelBytes(kFormat, 1)}, inputs, tiling,
                              {product.floats + first, product.inputs}, {product.sums, kBlock},
                              {reinterpret_cast<uintptr_t>(stretch) + kWeightWindow, kWeightWindow});
  }
}

/// Stores a float in this format. bf16 only ever holds values that came from bf16, so cutting the low bits loses
/// nothing.
template <Format kFormat>
KERNEL_INLINE void storeNarrowed(uint8_t* target, float value) {
  if constexpr (kFormat == Format::f16) store(target, toHalf(value));
  else if constexpr (kFormat == Format::bf16) store(target, static_cast<uint16_t>(as<uint32_t>(value) >> 16U));
  else store(target, value);
}

template <Format kFormat>
void packFloats(const float* weights, size_t rows, size_t inputs, uint8_t* panel) {
  // Rows are often a power of two apart, and would evict each other from the cache, so each gives a run at a time.
  for (size_t first = 0; first < inputs; first += kBlock) {
    for (size_t row = 0; row < kBlock; row++) {
      for (size_t input = first; input < smaller(inputs, first + kBlock); input++) {
        const float weight = row < rows ? weights[row * inputs + input] : 0;
        storeNarrowed<kFormat>(panel + (input * kBlock + row) * floatBytes(kFormat), weight);
      }
    }
  }
}

}  // namespace outrider::INSTRUCTION_SET
