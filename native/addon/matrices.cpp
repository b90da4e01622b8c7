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

/// Rows, dealt evenly into groups that each share one reading of a panel.
struct RowGroups {
  size_t rows;
  size_t rowsEach;

  explicit RowGroups(size_t count) : rows(count), rowsEach((count - 1) / ((count - 1) / kRowGroup + 1) + 1) {}

  [[nodiscard]] size_t sizeAt(size_t first) const { return std::min(rowsEach, rows - first); }
};

void quantiseRows(Context& context, const MatrixShape& shape, const float* x, const RowGroups& groups) {
  const size_t blocks = blocksIn(shape.inputs);
  if (context.inputBlocks.size() < groups.rows * blocks) context.inputBlocks.resize(groups.rows * blocks);
  context.pool.run(groups.rows, 8 * groups.rows * shape.inputs, [&](size_t row, size_t /*thread*/) {
    const size_t first = row - row % groups.rowsEach;
    InputBlock* target = context.inputBlocks.data() + first * blocks + (row - first);
    kernelsFor(context, shape.format).quantise(x + row * shape.inputs, shape.inputs, target, groups.sizeAt(first));
  });
}

}  // namespace

napi_value matrixBytes(Call& call) { return call.result(MatrixShape(call).bytes()); }

napi_value pack(Call& call) {
  const MatrixShape shape(call);
  const Span<float> weights = call.floats();
  const Span<uint8_t> packed = call.bytes();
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
  const Span<const uint8_t> weights = call.readable();
  const size_t offset = call.offset();
  const float* bias = call.optionalFloats(shape.outputs);
  const Span<float> x = call.floats();
  const Span<float> output = call.floats();
  const size_t rows = rowsIn(x.size, shape.inputs);
  require(offset + shape.bytes() <= weights.size, "the matrix must lie within its weights");
  require(output.size == rows * shape.outputs, "the output must have a row for each row of input");
  if (rows == 0) return nullptr;

  Context& context = call.context();
  const FormatKernels& kernels = kernelsFor(context, shape.format);
  const RowGroups groups(rows);
  if (kernels.quantise != nullptr) quantiseRows(context, shape, x.data, groups);
  context.pool.run(shape.panels(), x.size * shape.outputs, [&](size_t panel, size_t /*thread*/) {
    alignas(64) float sums[kRowGroup * kBlock];
    const uint8_t* panelData = weights.data + offset + panel * panelBytes(shape.format, shape.inputs);
    const size_t width = shape.outputsOf(panel);
    for (size_t first = 0; first < rows; first += groups.rowsEach) {
      const InputBlock* blocks =
          kernels.quantise != nullptr ? &context.inputBlocks[first * blocksIn(shape.inputs)] : nullptr;
      const size_t count = groups.sizeAt(first);
      kernels.multiply({panelData, shape.inputs, count, x.data + first * shape.inputs, blocks, sums});
      for (size_t row = 0; row < count; row++) {
        if (bias != nullptr) context.kernels.add(sums + row * kBlock, bias + panel * kBlock, width);
        float* target = output.data + (first + row) * shape.outputs + panel * kBlock;
        // A copy of constant size is a few instructions, and not a call.
        if (width == kBlock) memcpy(target, sums + row * kBlock, kBlock * sizeof(float));
        else std::copy_n(sums + row * kBlock, width, target);
      }
    }
  });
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
