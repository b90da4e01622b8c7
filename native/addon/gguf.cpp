// Rearranges the blocks of a GGUF file into panels. Every level and every scale keeps its bits.
#include <algorithm>
#include <atomic>
#include <cstring>

#include "operations.h"

namespace outrider::operations {
namespace {

/// One block of 32 weights of one output, with a byte for each level.
struct LooseBlock {
  uint8_t levels[kBlock];
  uint16_t words[2];
};

uint16_t wordAt(const uint8_t* bytes) { return static_cast<uint16_t>(bytes[0] | bytes[1] << 8U); }

/// The formats whose blocks stand alone have their f16 words, then any fifth bits, and then the other bits.
LooseBlock plainBlock(const GgufLayout& layout, const uint8_t* file) {
  LooseBlock block = {{}, {wordAt(file), wordAt(file + 2 * (layout.blockWords - 1))}};
  const uint8_t* rest = file + 2 * layout.blockWords;
  const uint8_t* nibbles = layout.levels == Levels::five ? rest + 4 : rest;
  for (size_t i = 0; i < kBlock; i++) {
    if (layout.levels == Levels::eight) {
      block.levels[i] = rest[i] ^ 0x80U;
      continue;
    }
    const unsigned fifth = layout.levels == Levels::five ? (rest[i / 8] >> (i % 8)) & 1U : 0;
    block.levels[i] = static_cast<uint8_t>(((nibbles[i % 16] >> (i / 16 * 4)) & 15U) | fifth << 4U);
  }
  return block;
}

/// Q4_K and Q5_K have two f16 units, a scale and an offset of six bits for each block, any fifth bits, and the nibbles.
LooseBlock blockWithOffset(const GgufLayout& layout, const uint8_t* file, size_t index) {
  const uint8_t* factors = file + 4;
  const auto factor = [&](size_t which) -> unsigned {
    if (index < 4) return factors[index + 4 * which] & 63U;
    return ((factors[index + 4] >> (4 * which)) & 15U) | (factors[index - 4 + 4 * which] >> 6U) << 4U;
  };
  LooseBlock block = {{}, {static_cast<uint16_t>(factor(0) | factor(1) << 8U), 0}};
  const uint8_t* fifths = file + 16;
  const uint8_t* nibbles = fifths + (layout.levels == Levels::five ? kBlock : 0) + index / 2 * kBlock;
  const unsigned fifthMask = layout.levels == Levels::five ? 1 : 0;
  for (size_t i = 0; i < kBlock; i++) {
    const unsigned fifth = (fifths[i] >> index) & fifthMask;
    block.levels[i] = static_cast<uint8_t>(((nibbles[i] >> (index % 2 * 4)) & 15U) | fifth << 4U);
  }
  return block;
}

/// Q6_K has the nibbles, the two upper bits, a signed scale for every 16 weights, and an f16 unit.
LooseBlock sixBitBlock(const uint8_t* file, size_t index) {
  LooseBlock block = {{}, {static_cast<uint16_t>(wordAt(file + 192 + 2 * index) ^ 0x8080U), 0}};
  const uint8_t* nibbles = file + index / 4 * 64 + index % 2 * kBlock;
  const uint8_t* uppers = file + 128 + index / 4 * kBlock;
  for (size_t i = 0; i < kBlock; i++) {
    const unsigned upper = (uppers[i] >> (index % 4 * 2)) & 3U;
    block.levels[i] = static_cast<uint8_t>(((nibbles[i] >> (index % 4 / 2 * 4)) & 15U) | upper << 4U);
  }
  return block;
}

void writeBlock(const GgufLayout& layout, const LooseBlock& block, size_t output, uint8_t* target) {
  for (size_t word = 0; word < layout.blockWords; word++) {
    memcpy(target + 2 * (word * kBlock + output), &block.words[word], 2);
  }
  uint32_t steps[8];
  memcpy(steps, block.levels, sizeof steps);
  uint32_t planes[8] = {};
  for (size_t step = 0; step < 8; step++) {
    if (layout.levels == Levels::eight) {
      planes[step] = steps[step];
      continue;
    }
    planes[step % 4] |= (steps[step] & 0x0f0f0f0fU) << (step / 4 * 4);
    const uint32_t upper = (steps[step] >> 4U) & 0x03030303U;
    if (layout.levels == Levels::six) planes[4 + step / 4] |= upper << (step % 4 * 2);
    else planes[4] |= upper << step;
  }
  uint8_t* levels = target + 2 * kBlock * layout.blockWords;
  for (size_t plane = 0; plane < bitsOf(layout.levels); plane++) {
    memcpy(levels + 4 * (plane * kBlock + output), &planes[plane], 4);
  }
}

bool isFinite(uint16_t half) { return (half & 0x7c00U) != 0x7c00U; }

/// Writes one output's row into its panel. Returns whether all its scales are finite.
bool writeRow(const GgufLayout& layout, const uint8_t* file, size_t inputs, size_t output, uint8_t* target) {
  bool finite = true;
  for (size_t done = 0; done < inputs; done += groupSize(layout), file += layout.fileBytes) {
    for (size_t word = 0; word < layout.headerWords; word++) {
      const uint16_t unit = wordAt(file + (layout.levels == Levels::six ? layout.fileBytes - 2 : 2 * word));
      memcpy(target + 2 * (word * kBlock + output), &unit, 2);
      finite = finite && isFinite(unit);
    }
    target += headerBytes(layout);
    for (size_t index = 0; index < groupSize(layout) / kBlock; index++, target += blockBytes(layout)) {
      LooseBlock block = {};
      if (layout.headerWords == 0) block = plainBlock(layout, file);
      else if (layout.levels == Levels::six) block = sixBitBlock(file, index);
      else block = blockWithOffset(layout, file, index);
      finite = finite && (layout.headerWords > 0 || (isFinite(block.words[0]) && isFinite(block.words[1])));
      writeBlock(layout, block, output, target);
    }
  }
  return finite;
}

}  // namespace

napi_value packGguf(Call& call) {
  const Format format = call.format();
  const size_t outputs = call.size();
  const size_t inputs = call.size();
  const Span<uint8_t> file = call.bytes();
  const Span<uint8_t> packed = call.bytes();
  require(isGguf(format), "the format must be one of GGUF's");
  const GgufLayout layout = layoutOf(format);
  const size_t rowBytes = rowsIn(inputs, groupSize(layout)) * layout.fileBytes;
  const size_t bytesEach = panelBytes(format, inputs);
  require(file.size == outputs * rowBytes, "the blocks must fill the matrix");
  require(packed.size == blocksIn(outputs) * bytesEach, "the packed matrix has the wrong length");
  std::atomic<size_t> damaged{0};
  call.context().pool.run(blocksIn(outputs), 8 * outputs * inputs, [&](size_t panel, size_t /*thread*/) {
    uint8_t* target = packed.data + panel * bytesEach;
    memset(target, 0, bytesEach);
    for (size_t row = panel * kBlock; row < std::min(outputs, (panel + 1) * kBlock); row++) {
      if (!writeRow(layout, file.data + row * rowBytes, inputs, row % kBlock, target)) damaged++;
    }
  });
  return call.result(damaged);
}

}  // namespace outrider::operations
