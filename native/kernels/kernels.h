// The kernels' contract. Each instruction set fills one table, and every table gives the same bits as the portable one.
//
// A kernel does one thread's share of an operation and checks nothing. The addon checks its arguments before any runs.
// Functions defined in this header are static, because the linker must never pick a copy that was compiled for an
// instruction set that the processor lacks.
#pragma once

#include <cstddef>
#include <cstdint>

namespace outrider {

/// The outputs in a panel of weights, the inputs in a quantised block, and the slots in a page of the KV cache.
constexpr size_t kBlock = 32;
/// The most rows of input that share one reading of a panel, or of a page.
constexpr size_t kRowGroup = 32;

/// How a matrix is stored. It is cut into panels of 32 outputs, and a panel lies in the order in which it is read.
///
/// A panel of floats holds its 32 weights for the first input, then those for the second, and so on.
/// A quantised panel is a run of blocks, one for every 32 inputs. A block holds an f16 scale for each output, and then
/// the levels in eight steps: a step has four consecutive inputs for each output in turn. Levels are unsigned, with
/// zero at the middle of their range. In q4 the last four steps are the high nibbles of the first four.
/// The formats after q4 are GGUF's: see GgufLayout.
enum class Format : uint8_t { f32, f16, bf16, q8, q4, q4_0, q4_1, q5_0, q5_1, q8_0, iq4_nl, q4_k, q5_k, q6_k };
constexpr size_t kFormats = 14;

/// The blocks that every tile multiplies while they are in the first-level cache. A K format has a header for as many.
constexpr size_t kStretch = 8;

static constexpr bool isQuantised(Format format) { return format >= Format::q8; }
static constexpr bool isGguf(Format format) { return format > Format::q4; }
static constexpr size_t blocksIn(size_t count) { return (count + kBlock - 1) / kBlock; }
static constexpr size_t floatBytes(Format format) { return format == Format::f32 ? 4 : 2; }
static constexpr size_t blockBytes(Format format) {
  return kBlock * (2 + (format == Format::q8 ? kBlock : kBlock / 2));
}

/// The bits of a level. Those that are `uneven` have four, which index a table.
enum class Levels : uint8_t { four, five, six, eight, uneven };

/// A panel of one of GGUF's formats. It has a file's numbers in another order, with each word and level as in q4 and
/// q8.
///
/// A block has its 16-bit words, and then its levels. A fifth bit follows the nibbles in one plane, where bit s of a
/// byte belongs to step s. Fifth and sixth bits follow in two planes, each for four steps. With no header, the words
/// are an f16 scale and any f16 offset. A K format has a header of f16 units before every stretch, and one word of two
/// bytes that multiply them: a scale and an offset or, in Q6_K, a scale for each half.
struct GgufLayout {
  Levels levels;
  size_t headerWords;
  size_t blockWords;
  /// The level that stands for zero if there is no offset, or in a K format the byte of a scale that does.
  float zeroLevel;
  /// The bytes that the file has for `groupSize` weights.
  size_t fileBytes;
};

static constexpr GgufLayout layoutOf(Format format) {
  switch (format) {
    case Format::q4_0:
      return {Levels::four, 0, 1, 8, 18};
    case Format::q4_1:
      return {Levels::four, 0, 2, 0, 20};
    case Format::q5_0:
      return {Levels::five, 0, 1, 16, 22};
    case Format::q5_1:
      return {Levels::five, 0, 2, 0, 24};
    case Format::q8_0:
      return {Levels::eight, 0, 1, 0, 34};
    case Format::iq4_nl:
      return {Levels::uneven, 0, 1, 0, 18};
    case Format::q4_k:
      return {Levels::four, 2, 1, 0, 144};
    case Format::q5_k:
      return {Levels::five, 2, 1, 0, 176};
    default:
      return {Levels::six, 1, 1, 128, 210};
  }
}

static constexpr size_t bitsOf(Levels levels) {
  constexpr size_t kBits[] = {4, 5, 6, 8, 4};
  return kBits[static_cast<size_t>(levels)];
}

static constexpr size_t groupSize(const GgufLayout& layout) {
  return layout.headerWords > 0 ? kStretch * kBlock : kBlock;
}
static constexpr size_t headerBytes(const GgufLayout& layout) { return 2 * kBlock * layout.headerWords; }
static constexpr size_t blockBytes(const GgufLayout& layout) {
  return kBlock * (2 * layout.blockWords + 4 * bitsOf(layout.levels));
}

static constexpr size_t panelBytes(Format format, size_t inputs) {
  if (!isQuantised(format)) return inputs * kBlock * floatBytes(format);
  const size_t blocks = blocksIn(inputs);
  if (!isGguf(format)) return blocks * blockBytes(format);
  return (blocks + kStretch - 1) / kStretch * headerBytes(layoutOf(format)) + blocks * blockBytes(layoutOf(format));
}

/// 32 inputs of one row, rounded to 8 bits for a quantised matrix.
struct InputBlock {
  int8_t levels[kBlock];
  float scale;
  /// What a dot product starts from, to cancel the weights' zero point. Each instruction set has its own form.
  int32_t start;
  /// For GGUF's formats: the inputs' sum as a float, which offsets multiply, or in Q6_K the start of the second half.
  int32_t more;
};

/// One panel, multiplied by at most kRowGroup rows.
struct PanelProduct {
  const uint8_t* panel;
  size_t inputs;
  size_t rows;
  /// For a panel of floats: the rows, one after another.
  const float* floats;
  /// For a quantised panel: the first block of every row, then the second block of every row, and so on.
  const InputBlock* blocks;
  /// The result, 32 for each row.
  float* sums;
};

enum class Activation : uint8_t { relu, silu, gelu, geluTanh };
constexpr size_t kActivations = 4;

struct Norm {
  const float* gain;
  /// Added after the gain; null if there is none.
  const float* offset;
  float epsilon;
  /// True for layer norm, which subtracts the mean first, and false for RMS norm.
  bool centres;
};

/// Where one head of one layer lies in every page of a KV cache. It has a row of values for each of the 32 slots, and
/// then its keys, as a panel whose outputs are the slots. Values are read 32 channels at a time, whatever the size of a
/// head, which is safe because the keys follow them.
struct CacheHead {
  /// The format of the keys and values: f32 or f16.
  Format format;
  size_t size;
  size_t offset;
};

static constexpr size_t cacheHeadBytes(Format format, size_t headSize) { return 2 * panelBytes(format, headSize); }

/// One query head of one row. It sees the slots from `from` up to `prefix`, and then the `extra` ones, which rise.
struct Query {
  const float* query;
  float* output;
  size_t from;
  size_t prefix;
  const int32_t* extra;
  size_t extraCount;
};

/// At most kRowGroup queries of one sequence, which share one head of its cache.
struct PagedAttention {
  const Query* queries;
  size_t count;
  uint8_t* const* pages;
  CacheHead head;
  /// Room for `attentionScratch` floats.
  float* scratch;
};

static constexpr size_t attentionScratch(size_t pages, size_t headSize) {
  return kRowGroup * kBlock * (pages + 2 * blocksIn(headSize));
}

/// One query head over keys and values in plain rows, `stride` floats apart.
struct DenseAttention {
  const float* query;
  const float* keys;
  const float* values;
  size_t slots;
  size_t stride;
  size_t headSize;
  /// Added to each slot's score; null if the query sees all of them.
  const float* mask;
  /// Room for a float for each slot.
  float* scratch;
  float* output;
};

/// Finds the `width` tokens with the highest logit + temperature × Gumbel noise. A temperature of 0 adds no noise.
struct Ranking {
  const float* logits;
  size_t count;
  size_t width;
  uint32_t key[2];
  double temperature;
  /// Tokens with a lower logit are left out.
  double cutoff;
  int32_t* tokens;
  double* scores;
};

/// Sums the tokens' probabilities by how far their logits lie under the best, for top-p sampling.
struct Histogram {
  const float* logits;
  size_t count;
  double best;
  double floor;
  double bucketsPerLogit;
  double bucketsPerNat;
  /// The weight at the top of each bucket.
  const double* bucketWeights;
  double* weights;
  size_t buckets;
};

/// Packs up to 32 rows of weights into a panel. The outputs that have no row get zeros.
using PackPanel = void (*)(const float* weights, size_t rows, size_t inputs, uint8_t* panel);
/// Rounds one row of input, and writes its blocks `stride` blocks apart.
using QuantiseRow = void (*)(const float* row, size_t inputs, InputBlock* blocks, size_t stride);

struct FormatKernels {
  /// Null for GGUF's formats, which are only ever copied from a file.
  PackPanel pack;
  /// Null for a format that multiplies floats.
  QuantiseRow quantise;
  void (*multiply)(const PanelProduct&);
};

struct Kernels {
  /// Each format's kernels, in the order of Format.
  FormatKernels formats[kFormats];
  void (*add)(float* sum, const float* values, size_t count);
  void (*addConstant)(float* sum, float value, size_t count);
  void (*scale)(float* values, const float* factors, size_t count);
  void (*normalise)(const float* row, size_t width, const Norm&, float* output);
  /// Applies an activation to a row. If `gated` is not null, each result is multiplied by its value there.
  void (*activate)(Activation, const float* row, const float* gated, size_t width, float* output);
  /// Rotates each channel in the first half of a head together with the same channel in the second half.
  void (*rotate)(float* head, size_t pairs, const float* cos, const float* sin);
  void (*writeSlot)(uint8_t* page, const CacheHead&, size_t slot, bool isValue, const float* row);
  void (*readSlot)(const uint8_t* page, const CacheHead&, size_t slot, bool isValue, float* row);
  void (*copySlot)(const CacheHead&, const uint8_t* sourcePage, size_t source, uint8_t* targetPage, size_t target);
  void (*attendPaged)(const PagedAttention&);
  void (*attendDense)(const DenseAttention&);
  /// Fills in a ranking's tokens and scores, best first, and returns how many it found.
  size_t (*rank)(const Ranking&);
  void (*histogram)(const Histogram&);
  /// Reads whole cache lines as fast as memory gives them, and returns a checksum. Benchmarks measure bandwidth by it.
  uint32_t (*readThrough)(const uint8_t* bytes, size_t count);
};

}  // namespace outrider
