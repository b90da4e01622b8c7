// Packing matrices, and multiplying by them.
#include <algorithm>
#include <atomic>
#include <cstring>

#include "operations.h"

namespace outrider::operations {
namespace {

struct MatrixShape {
  Format format;
  size_t outputs;
  size_t inputs;

  explicit MatrixShape(Call& call) : format(call.format()), outputs(call.size()), inputs(call.size()) {}

  [[nodiscard]] size_t panels() const { return blocksIn(outputs); }
  [[nodiscard]] size_t bytes() const { return panels() * panelBytes(format, inputs); }
  /// The outputs in a panel. Only the last panel can have fewer than 32.
  [[nodiscard]] size_t outputsOf(size_t panel) const { return std::min(kBlock, outputs - panel * kBlock); }
};

const FormatKernels& kernelsFor(const Context& context, Format format) {
  return context.kernels.formats[static_cast<size_t>(format)];
}

/// A packed matrix, and the run of rows that it multiplies. The rows are dealt evenly into groups that each share one
/// reading of a panel.
struct RowRun {
  const uint8_t* matrix;
  size_t first;
  size_t end;
  size_t rowsEach;

  RowRun(const uint8_t* weights, size_t from, size_t count)
      : matrix(weights), first(from), end(from + count), rowsEach((count - 1) / ((count - 1) / kRowGroup + 1) + 1) {}

  [[nodiscard]] size_t groupSizeAt(size_t row) const { return std::min(rowsEach, end - row); }
};

/// Where a product's rows go: `stride` floats apart, with the bias added unless it is null.
struct Destination {
  float* output;
  size_t stride;
  const float* bias;
};

void quantiseRows(Context& context, const MatrixShape& shape, const float* x, Span<const RowRun> runs) {
  const size_t blocks = blocksIn(shape.inputs);
  const size_t rows = runs.data[runs.size - 1].end;
  if (context.inputBlocks.size() < rows * blocks) context.inputBlocks.resize(rows * blocks);
  context.pool.run(rows, 8 * rows * shape.inputs, [&](size_t row, size_t /*thread*/) {
    const RowRun& run =
        *std::partition_point(runs.data, runs.data + runs.size, [&](const RowRun& each) { return each.end <= row; });
    const size_t first = row - (row - run.first) % run.rowsEach;
    InputBlock* target = context.inputBlocks.data() + first * blocks + (row - first);
    kernelsFor(context, shape.format).quantise(x + row * shape.inputs, shape.inputs, target, run.groupSizeAt(first));
  });
}

/// Multiplies each run of rows by its matrix. There is at least one run, and each starts where the last one ended.
void multiplyRuns(Context& context, const MatrixShape& shape, const float* x, Span<const RowRun> runs,
                  const Destination& to) {
  const FormatKernels& kernels = kernelsFor(context, shape.format);
  if (kernels.quantise != nullptr) quantiseRows(context, shape, x, runs);
  const size_t panels = shape.panels();
  const size_t bytesEach = panelBytes(shape.format, shape.inputs);
  const size_t work = runs.data[runs.size - 1].end * shape.inputs * shape.outputs;
  context.pool.run(runs.size * panels, work, [&](size_t task, size_t /*thread*/) {
    alignas(64) float sums[kRowGroup * kBlock];
    const RowRun& run = runs.data[task / panels];
    const size_t panel = task % panels;
    const size_t width = shape.outputsOf(panel);
    for (size_t first = run.first; first < run.end; first += run.rowsEach) {
      const InputBlock* blocks =
          kernels.quantise != nullptr ? &context.inputBlocks[first * blocksIn(shape.inputs)] : nullptr;
      const size_t count = run.groupSizeAt(first);
      kernels.multiply({run.matrix + panel * bytesEach, shape.inputs, count, x + first * shape.inputs, blocks, sums});
      for (size_t row = 0; row < count; row++) {
        if (to.bias != nullptr) context.kernels.add(sums + row * kBlock, to.bias + panel * kBlock, width);
        float* target = to.output + (first + row) * to.stride + panel * kBlock;
        // A copy of constant size is a few instructions, and not a call.
        if (width == kBlock) memcpy(target, sums + row * kBlock, kBlock * sizeof(float));
        else std::copy_n(sums + row * kBlock, width, target);
      }
    }
  });
}

/// Reads the memory and the offset of `count` matrices that lie one after another.
const uint8_t* readMatrices(Call& call, const MatrixShape& shape, size_t count) {
  const Span<const uint8_t> weights = call.readable();
  const size_t offset = call.offset();
  require(offset <= weights.size && count <= (weights.size - offset) / shape.bytes(),
          "the matrix must lie within its weights");
  return weights.data + offset;
}

}  // namespace

napi_value matrixBytes(Call& call) { return call.result(MatrixShape(call).bytes()); }

napi_value pack(Call& call) {
  const MatrixShape shape(call);
  const Span<float> weights = call.floats();
  const Span<uint8_t> packed = call.bytes();
  require(!isGguf(shape.format), "GGUF's formats are packed only from a file's blocks");
  require(weights.size == shape.outputs * shape.inputs, "the weights must fill the matrix");
  require(packed.size == shape.bytes(), "the packed matrix has the wrong length");
  Context& context = call.context();
  context.pool.run(shape.panels(), 8 * weights.size, [&](size_t panel, size_t /*thread*/) {
    kernelsFor(context, shape.format)
        .pack(weights.data + panel * kBlock * shape.inputs, shape.outputsOf(panel), shape.inputs,
              packed.data + panel * panelBytes(shape.format, shape.inputs));
  });
  return nullptr;
}

napi_value multiply(Call& call) {
  const MatrixShape shape(call);
  const uint8_t* matrix = readMatrices(call, shape, 1);
  const float* bias = call.optionalFloats(shape.outputs);
  const Span<float> x = call.floats();
  const Span<float> output = call.floats();
  const size_t rows = rowsIn(x.size, shape.inputs);
  require(output.size == rows * shape.outputs, "the output must have a row for each row of input");
  if (rows == 0) return nullptr;
  const RowRun run(matrix, 0, rows);
  multiplyRuns(call.context(), shape, x.data, {&run, 1}, {output.data, shape.outputs, bias});
  return nullptr;
}

napi_value multiplyInto(Call& call) {
  const MatrixShape shape(call);
  const uint8_t* matrix = readMatrices(call, shape, 1);
  const Span<float> x = call.floats();
  const Span<float> output = call.floats();
  const size_t column = call.whole(0, Call::kLargestSize);
  const size_t rows = rowsIn(x.size, shape.inputs);
  if (rows == 0) return nullptr;
  const size_t width = rowsIn(output.size, rows);
  require(column + shape.outputs <= width, "the outputs must lie within a row");
  const RowRun run(matrix, 0, rows);
  multiplyRuns(call.context(), shape, x.data, {&run, 1}, {output.data + column, width, nullptr});
  return nullptr;
}

napi_value multiplyExperts(Call& call) {
  const MatrixShape shape(call);
  const Span<int32_t> counts = call.integers();
  const uint8_t* matrices = readMatrices(call, shape, counts.size);
  const Span<float> x = call.floats();
  const Span<float> output = call.floats();
  std::vector<RowRun> runs;
  size_t rows = 0;
  for (size_t expert = 0; expert < counts.size; expert++) {
    const size_t count = static_cast<uint32_t>(counts.data[expert]);
    if (count > 0) runs.emplace_back(matrices + expert * shape.bytes(), rows, count);
    rows += count;
  }
  require(rows == rowsIn(x.size, shape.inputs), "the experts must take all the rows of input");
  require(output.size == rows * shape.outputs, "the output must have a row for each row of input");
  if (rows == 0) return nullptr;
  multiplyRuns(call.context(), shape, x.data, {runs.data(), runs.size()}, {output.data, shape.outputs, nullptr});
  return nullptr;
}

napi_value readThrough(Call& call) {
  constexpr size_t kPiece = size_t{1} << 20U;
  const Span<const uint8_t> memory = call.readable();
  Context& context = call.context();
  std::atomic<uint32_t> checksum{0};
  context.pool.run((memory.size + kPiece - 1) / kPiece, memory.size, [&](size_t piece, size_t /*thread*/) {
    checksum ^=
        context.kernels.readThrough(memory.data + piece * kPiece, std::min(kPiece, memory.size - piece * kPiece));
  });
  return call.result(checksum);
}

}  // namespace outrider::operations
