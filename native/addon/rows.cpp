// The operations that take a row at a time.
#include <algorithm>

#include "operations.h"

namespace outrider::operations {
namespace {

/// Calls `visit` with each row's number, on the thread pool. `values` counts the numbers in all the rows.
template <typename Visit>
napi_value forEachRow(Call& call, size_t rows, size_t values, const Visit& visit) {
  call.context().pool.run(rows, 2 * values, [&](size_t row, size_t /*thread*/) { visit(call.context().kernels, row); });
  return nullptr;
}

}  // namespace

napi_value add(Call& call) {
  const Span<float> sum = call.floats();
  const Span<float> values = call.floats();
  if (sum.size == 0) return nullptr;
  return forEachRow(call, rowsIn(sum.size, values.size), sum.size, [&](const Kernels& kernels, size_t row) {
    kernels.add(sum.data + row * values.size, values.data, values.size);
  });
}

napi_value addToRows(Call& call) {
  const Span<float> sum = call.floats();
  const Span<float> constants = call.floats();
  if (sum.size == 0) return nullptr;
  const size_t width = rowsIn(sum.size, constants.size);
  return forEachRow(call, constants.size, sum.size, [&](const Kernels& kernels, size_t row) {
    kernels.addConstant(sum.data + row * width, constants.data[row], width);
  });
}

napi_value scale(Call& call) {
  const Span<float> values = call.floats();
  const Span<float> factors = call.floats();
  return forEachRow(call, rowsIn(values.size, factors.size), values.size, [&](const Kernels& kernels, size_t row) {
    kernels.scale(values.data + row * factors.size, factors.data, factors.size);
  });
}

napi_value gatherColumns(Call& call) {
  const Span<float> x = call.floats();
  const size_t width = call.size();
  const Span<int32_t> columns = call.integers();
  const Span<float> output = call.floats();
  const size_t rows = rowsIn(x.size, width);
  require(output.size == rows * columns.size, "the output must have a row for each row of input");
  return forEachRow(call, rows, output.size, [&](const Kernels& /*kernels*/, size_t row) {
    for (size_t at = 0; at < columns.size; at++) {
      const size_t column = static_cast<uint32_t>(columns.data[at]);
      output.data[row * columns.size + at] = column < width ? x.data[row * width + column] : 0;
    }
  });
}

napi_value mixRows(Call& call) {
  const Span<float> x = call.floats();
  const size_t width = call.size();
  const Span<int32_t> sources = call.integers();
  const Span<float> shares = call.floats();
  const Span<float> output = call.floats();
  const size_t rows = rowsIn(output.size, width);
  if (rows == 0) return nullptr;
  const size_t sourcesEach = rowsIn(sources.size, rows);
  const size_t available = rowsIn(x.size, width);
  require(shares.size == sources.size, "there must be a share for each source");
  // A copy, so that nothing can change the sources once they have been checked.
  const std::vector<uint32_t> checked(sources.data, sources.data + sources.size);
  for (const uint32_t source : checked) require(source < available, "each source must be a row of the input");
  return forEachRow(call, rows, sources.size * width, [&](const Kernels& /*kernels*/, size_t row) {
    float* sum = output.data + row * width;
    std::fill_n(sum, width, 0.0F);
    for (size_t at = row * sourcesEach; at < (row + 1) * sourcesEach; at++) {
      const float* values = x.data + checked[at] * width;
      const float share = shares.data[at];
      for (size_t i = 0; i < width; i++) sum[i] += share * values[i];
    }
  });
}

napi_value normalise(Call& call) {
  const Span<float> x = call.floats();
  const Span<float> gain = call.floats();
  const Norm norm = {gain.data, call.optionalFloats(gain.size), static_cast<float>(call.number()), call.flag()};
  const Span<float> output = call.floats();
  require(output.size == x.size, "the output must be as long as the input");
  return forEachRow(call, rowsIn(x.size, gain.size), x.size, [&](const Kernels& kernels, size_t row) {
    kernels.normalise(x.data + row * gain.size, gain.size, norm, output.data + row * gain.size);
  });
}

napi_value normaliseHeads(Call& call) {
  const Span<float> x = call.floats();
  const size_t width = call.size();
  const size_t firstHead = call.whole(0, Call::kLargestSize);
  const size_t heads = call.size();
  const Span<float> gain = call.floats();
  const Norm norm = {gain.data, nullptr, static_cast<float>(call.number()), false};
  require(gain.size > 0 && (firstHead + heads) * gain.size <= width, "the heads must lie within a row");
  return forEachRow(call, rowsIn(x.size, width), x.size, [&](const Kernels& kernels, size_t row) {
    for (size_t head = firstHead; head < firstHead + heads; head++) {
      float* values = x.data + row * width + head * gain.size;
      kernels.normalise(values, gain.size, norm, values);
    }
  });
}

napi_value activate(Call& call) {
  const auto activation = static_cast<Activation>(call.whole(0, kActivations - 1));
  const Span<float> x = call.floats();
  const size_t width = call.size();
  const bool gated = call.flag();
  const Span<float> output = call.floats();
  const size_t stride = gated ? 2 * width : width;
  const size_t rows = rowsIn(x.size, stride);
  require(output.size == rows * width, "the output must have a row for each row of input");
  return forEachRow(call, rows, 4 * output.size, [&](const Kernels& kernels, size_t row) {
    const float* values = x.data + row * stride;
    kernels.activate(activation, values, gated ? values + width : nullptr, width, output.data + row * width);
  });
}

napi_value rotate(Call& call) {
  const Span<float> x = call.floats();
  const size_t width = call.size();
  const size_t heads = call.size();
  const Span<float> cos = call.floats();
  const Span<float> sin = call.floats();
  const size_t rows = rowsIn(x.size, width);
  if (rows == 0) return nullptr;
  const size_t pairs = rowsIn(cos.size, rows);
  require(sin.size == cos.size, "there must be as many sines as cosines");
  require(pairs > 0 && 2 * pairs * heads <= width, "the heads must lie within a row");
  return forEachRow(call, rows, x.size, [&](const Kernels& kernels, size_t row) {
    for (size_t head = 0; head < heads; head++) {
      kernels.rotate(x.data + row * width + 2 * pairs * head, pairs, cos.data + row * pairs, sin.data + row * pairs);
    }
  });
}

napi_value rank(Call& call) {
  const Span<float> logits = call.floats();
  const Span<int32_t> key = call.integers();
  const double temperature = call.number();
  const double cutoff = call.number();
  const Span<int32_t> tokens = call.integers();
  const Span<double> scores = call.doubles();
  require(key.size == 2, "a noise key has two words");
  require(tokens.size > 0 && scores.size == tokens.size,
          "there must be room for as many scores as tokens, and at least one");
  const Ranking task = {
      logits.data, logits.size, tokens.size, {static_cast<uint32_t>(key.data[0]), static_cast<uint32_t>(key.data[1])},
      temperature, cutoff,      tokens.data, scores.data};
  return call.result(call.context().kernels.rank(task));
}

napi_value histogram(Call& call) {
  const Span<float> logits = call.floats();
  const double best = call.number();
  const double floor = call.number();
  const double bucketsPerLogit = call.number();
  const double bucketsPerNat = call.number();
  const Span<double> bucketWeights = call.doubles();
  const Span<double> weights = call.doubles();
  require(weights.size == bucketWeights.size, "there must be a weight for each bucket");
  call.context().kernels.histogram({logits.data, logits.size, best, floor, bucketsPerLogit, bucketsPerNat,
                                    bucketWeights.data, weights.data, weights.size});
  return nullptr;
}

}  // namespace outrider::operations
