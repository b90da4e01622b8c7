// The primitives in plain scalar code. They define what every other instruction set must compute.
#define INSTRUCTION_SET portable

#include "../kernels/half.h"
#include "instruction_sets.h"

namespace outrider::portable {

/// A vector of floats, and one of as many 32-bit words. Here each has a single lane.
using Floats = float;
using Words = uint32_t;

/// The most rows in a tile of a matrix product, and the vectors across a tile of more than two rows.
constexpr size_t kTileRows = 1;
constexpr size_t kTileVectors = kBlock;

/// a × b + c, rounded once.
KERNEL_INLINE Floats fused(Floats a, Floats b, Floats c) { return __builtin_fmaf(a, b, c); }

KERNEL_INLINE float laneOf(Floats vector, size_t /*lane*/) { return vector; }

/// Lane i of the result is lane i XOR kDistance. One lane has no other to swap with, so this is never called.
template <size_t kDistance>
Floats swapLanes(Floats vector);

/// Loads a 16-bit integer into each lane.
KERNEL_INLINE Words loadShorts(const uint8_t* source) {
  uint16_t value = 0;
  memcpy(&value, source, sizeof value);
  return value;
}

KERNEL_INLINE Floats loadHalves(const uint8_t* source) { return fromHalf(static_cast<uint16_t>(loadShorts(source))); }

/// Stores each lane as an f16. The values must be within f16's range.
KERNEL_INLINE void storeHalves(uint8_t* target, Floats vector) {
  const uint16_t half = toHalf(vector);
  memcpy(target, &half, sizeof half);
}

KERNEL_INLINE void storeLowBytes(uint8_t* target, Words vector) { *target = static_cast<uint8_t>(vector); }

/// What a block's dot products start from, given the weights' zero level and the sums of the inputs' two halves.
KERNEL_INLINE uint32_t dotStart(uint32_t zeroLevel, uint32_t firstHalf, uint32_t secondHalf) {
  return 0U - zeroLevel * (firstHalf + secondHalf);
}

/// Converts stored q8 levels to the form that `addDots` takes.
KERNEL_INLINE Words eightBitLevels(Words stored) { return stored; }

/// Adds to each lane the products of its four unsigned weights with four signed inputs.
KERNEL_INLINE Words addDots(Words dots, Words weights, Words inputs) {
  for (uint32_t shift = 0; shift < 32; shift += 8) {
    dots += static_cast<uint32_t>(static_cast<uint8_t>(weights >> shift) * static_cast<int8_t>(inputs >> shift));
  }
  return dots;
}

/// Converts a whole block's dot products to floats.
KERNEL_INLINE Floats finishDots(Words dots) { return static_cast<float>(as<int32_t>(dots)); }

/// As `addDots`, for weights under 128 whose sums may need all 32 bits of a lane.
KERNEL_INLINE Words addWideDots(Words dots, Words weights, Words inputs) { return addDots(dots, weights, inputs); }

/// As `addWideDots`, for weights of a whole byte with zero at 128. The sums start from `byteDotStart`.
KERNEL_INLINE Words addByteDots(Words dots, Words weights, Words inputs) { return addDots(dots, weights, inputs); }
KERNEL_INLINE uint32_t byteDotStart(uint32_t inputSum) { return 0U - 128 * inputSum; }

/// Converts the sums of `addWideDots` or of `addByteDots` to floats.
KERNEL_INLINE Floats finishWideDots(Words dots) { return finishDots(dots); }

/// Replaces each byte, which is under 16, with that entry of the table.
KERNEL_INLINE Words lookUpBytes(const uint8_t* table, Words indexes) {
  Words found = 0;
  for (uint32_t shift = 0; shift < 32; shift += 8) found |= Words{table[(indexes >> shift) & 15U]} << shift;
  return found;
}

}  // namespace outrider::portable

#include "../kernels/table.h"

const outrider::Kernels& outrider::portableKernels() { return portable::kTable; }
