// Seeded properties of the kernels, each checked against plain arithmetic in doubles. A case returns its raw results,
// so that builds and instruction sets can be compared bit for bit. This is plain JavaScript, since it also runs under
// the sanitizers and under qemu, where the test runner does not.
import assert from 'node:assert/strict';
import { filterCutoff } from '../../dist/decoding/filters.js';
import { installLogitScans } from '../../dist/decoding/logit-scans.js';
import { noiseKey } from '../../dist/decoding/noise.js';
import { rankLogits, rankNoised } from '../../dist/decoding/ranking.js';
import { decodeBlocks, GGML_TYPES } from '../../dist/model/gguf/ggml-types.js';
import { ACTIVATION_CODES, FORMAT_CODES, GGUF_CODES } from '../../dist/runtime/native/addon.js';

export function randomSource(seed) {
  let state = seed + 1;
  const next = () => {
    state = (state * 48_271) % 2_147_483_647;
    return state / 2_147_483_647;
  };
  for (let i = 0; i < 3; i++) next();
  const int = (least, most) => least + Math.floor(next() * (most - least + 1));
  const floats = (length, size = 1) => new Float32Array(length).map(() => size * (next() + next() + next() - 1.5));
  return { next, int, floats, pick: (choices) => choices[int(0, choices.length - 1)] };
}

const range = (count) => Array.from({ length: count }, (_, index) => index);
const rowOf = (values, width, row) => values.subarray(row * width, (row + 1) * width);
const lengthOf = (values) => Math.sqrt(dot(values, values));

function dot(a, b) {
  let sum = 0;
  for (let i = 0; i < a.length; i++) sum += a[i] * b[i];
  return sum;
}

function assertNear(actual, expected, tolerance) {
  assert.equal(actual.length, expected.length);
  const at = actual.findIndex(
    (value, i) => !(Math.abs(value - expected[i]) <= tolerance * (1 + Math.abs(expected[i]))),
  );
  assert.equal(at, -1, `${actual[at]} is not ${expected[at]}`);
}

/** Blocks of these kinds come out of the Hadamard turn flat or with one peak, the worst cases for 16-bit sums. */
const PATTERNS = [
  (random, length) => random.floats(length),
  (random, length) => random.floats(length).map((value) => (random.next() < 0.03 ? 300 * value : value)),
  (_, length) => new Float32Array(length).map((_, i) => (i % 32 === 0 ? 5 : 0)),
  (_, length) => new Float32Array(length).map((_, i) => (i % 32 === 0 ? -5 : 0)),
  (_, length) => new Float32Array(length).map((_, i) => (i % 32 === 0 || i % 32 === 2 ? 3 : 0)),
  (_, length) => new Float32Array(length).map((_, i) => (i % 2 === 0 ? 1 : 0)),
  (_, length) => new Float32Array(length).fill(1),
  (_, length) => new Float32Array(length),
];

/** The most error that each format may leave in a product, as a share of its two sides' lengths. */
const PRODUCT_ERRORS = { f32: 1e-5, f16: 1e-3, bf16: 1e-2, q8: 2e-2, q4: 0.15 };

function products(format) {
  return (kernels, random) => {
    const code = FORMAT_CODES[format];
    const outputs = random.pick([1, 31, 32, 33, 70]);
    const inputs = random.pick([1, 8, 32, 48, 100, 300]);
    const rows = random.pick([random.int(1, 9), random.int(1, 40)]);
    const patterned = (count) => {
      const values = new Float32Array(count * inputs);
      for (const row of range(count)) values.set(random.pick(PATTERNS)(random, inputs), row * inputs);
      return values;
    };
    const weights = patterned(outputs);
    const x = patterned(rows);
    const bias = random.pick([undefined, random.floats(outputs)]);
    const offset = random.int(0, 70);
    const packed = new Uint8Array(offset + kernels.matrixBytes(code, outputs, inputs));
    kernels.pack(code, outputs, inputs, weights, packed.subarray(offset));
    const output = new Float32Array(rows * outputs);
    kernels.multiply(code, outputs, inputs, packed, offset, bias, x, output);
    const columns = range(outputs).map((at) => rowOf(weights, inputs, at));
    const columnLengths = columns.map(lengthOf);
    for (const at of range(rows)) {
      const row = rowOf(x, inputs, at);
      const error = PRODUCT_ERRORS[format] * lengthOf(row);
      for (const [index, actual] of rowOf(output, outputs, at).entries()) {
        const expected = dot(row, columns[index]) + (bias?.[index] ?? 0);
        const isNear = Math.abs(actual - expected) <= error * columnLengths[index] + 1e-6;
        if (!isNear) assert.fail(`${actual} is not ${expected}`);
      }
    }
    const alone = new Float32Array(outputs);
    const chosen = random.int(0, rows - 1);
    kernels.multiply(code, outputs, inputs, packed, offset, bias, rowOf(x, inputs, chosen), alone);
    assert.deepEqual(alone, rowOf(output, outputs, chosen), 'a row has other bits alone');
    return [packed, output];
  };
}

/** Blocks of random or of extreme bytes. Each scale is a finite f16, and inputs are whole numbers that need no rounding. */
function ggufProducts(type) {
  const { values: size, bytes } = GGML_TYPES[type];
  const scalesAt = type === 'Q6_K' ? [208] : /_1|_K/.test(type) ? [0, 2] : [0];
  return (kernels, random) => {
    const [code, outputs, rows] = [GGUF_CODES[type], random.pick([1, 20, 33]), random.pick([1, 2, random.int(3, 13)])];
    const inputs = size === 32 ? random.pick([32, 288]) : random.pick([256, 512]);
    const extreme = random.pick([undefined, undefined, 0, 0x80, 0xff]);
    const blocks = new Uint8Array((outputs * inputs * bytes) / size).map(() => extreme ?? random.int(0, 255));
    for (let start = 0; start < blocks.length; start += bytes)
      for (const at of scalesAt) blocks[start + at + 1] = random.pick([0x20, 0xa4, 0x01]);
    const x = new Float32Array(rows * inputs).map((_, at) =>
      at % 32 === 0 || extreme !== undefined ? 127 : random.int(-127, 127),
    );
    const packed = new Uint8Array(kernels.matrixBytes(code, outputs, inputs));
    assert.equal(kernels.packGguf(code, outputs, inputs, blocks, packed), 0);
    const output = new Float32Array(rows * outputs);
    kernels.multiply(code, outputs, inputs, packed, 0, undefined, x, output);
    const weights = decodeBlocks(type, blocks);
    for (const [at, actual] of output.entries()) {
      const [row, column] = [rowOf(x, inputs, Math.floor(at / outputs)), rowOf(weights, inputs, at % outputs)];
      assert.ok(
        Math.abs(actual - dot(row, column)) <= 1e-5 * lengthOf(row) * lengthOf(column),
        `${actual} is not ${dot(row, column)}`,
      );
    }
    const alone = new Float32Array(outputs + 3);
    kernels.multiplyInto(code, outputs, inputs, packed, 0, rowOf(x, inputs, rows - 1), alone, 3);
    assert.deepEqual(alone.subarray(3), rowOf(output, outputs, rows - 1), 'a row has other bits alone');
    return [packed, output];
  };
}

function mixtures(kernels, random) {
  const [code, outputs, inputs] = [FORMAT_CODES[random.pick(['bf16', 'q8'])], 32, 40];
  const counts = Int32Array.from(range(3), (expert) => random.pick([Number(expert === 1), 2, 35]));
  const owners = [...counts].flatMap((count, expert) => Array(count).fill(expert));
  const packed = new Uint8Array(kernels.matrixBytes(code, 3 * outputs, inputs));
  kernels.pack(code, 3 * outputs, inputs, random.floats(3 * outputs * inputs), packed);
  const [x, output] = [random.floats(owners.length * inputs), new Float32Array(owners.length * outputs)];
  kernels.multiplyExperts(code, outputs, inputs, counts, packed, 0, x, output);
  const all = new Float32Array(3 * output.length);
  kernels.multiply(code, 3 * outputs, inputs, packed, 0, undefined, x, all);
  for (const [row, expert] of owners.entries())
    assert.deepEqual(rowOf(output, outputs, row), rowOf(all, outputs, 3 * row + expert));

  const [last, mixed, gathered] = [owners.length - 1, new Float32Array(outputs), new Float32Array(3)];
  kernels.mixRows(output, outputs, Int32Array.of(last, 0), Float32Array.of(0.25, 0.5), mixed);
  assertNear(
    mixed,
    range(outputs).map((at) => output[last * outputs + at] / 4 + output[at] / 2),
    1e-6,
  );
  kernels.gatherColumns(mixed, outputs, Int32Array.of(5, -1, 0), gathered);
  assert.deepEqual([...gathered], [mixed[5], 0, mixed[0]]);
  return [output, mixed];
}

function normalised(row, gain, centres) {
  const mean = centres ? row.reduce((a, b) => a + b) / row.length : 0;
  const centred = Array.from(row, (value) => value - mean);
  const size = Math.sqrt(dot(centred, centred) / row.length + 1e-5);
  return centred.map((value, i) => (value / size) * gain[i]);
}

function norms(kernels, random) {
  const width = random.int(6, 150);
  const rows = random.int(1, 4);
  const centres = random.next() < 0.5;
  const [x, gain, offset] = [random.floats(rows * width, 30), random.floats(width), random.floats(width)];
  const output = new Float32Array(x.length);
  kernels.normalise(x, gain, offset, 1e-5, centres, output);
  const expected = range(rows).flatMap((row) => normalised(rowOf(x, width, row), gain, centres));
  assertNear(
    output,
    expected.map((value, at) => value + offset[at % width]),
    1e-5,
  );

  const size = Math.floor(width / 3);
  const heads = x.slice();
  kernels.normaliseHeads(heads, width, 1, 2, gain.subarray(0, size), 1e-5);
  const byHand = x.slice();
  for (const row of range(rows))
    for (const head of [1, 2].map((index) => rowOf(rowOf(byHand, width, row), size, index)))
      head.set(normalised(head, gain, false));
  assertNear(heads, byHand, 1e-5);
  return [output, heads];
}

function sums(kernels, random) {
  const width = random.int(1, 70);
  const rows = random.int(1, 4);
  const [x, addend, factors, constants] = [rows * width, width, width, rows].map((length) => random.floats(length));
  const result = x.slice();
  kernels.add(result, addend);
  kernels.scale(result, factors);
  kernels.addToRows(result, constants);
  assertNear(
    result,
    x.map((value, at) => (value + addend[at % width]) * factors[at % width] + constants[Math.floor(at / width)]),
    1e-6,
  );
  return [result];
}

/** By Simpson's rule. */
function normalShareUnder(x) {
  const step = Math.max(-8, Math.min(8, x)) / 400;
  const weight = (i) => (i % 400 === 0 ? 1 : 2 + 2 * (i % 2));
  return (
    0.5 +
    ((step / 3) * range(401).reduce((sum, i) => sum + weight(i) * Math.exp(-((i * step) ** 2) / 2), 0)) /
      Math.sqrt(2 * Math.PI)
  );
}

const ACTIVATIONS = {
  relu: (x) => Math.max(0, x),
  silu: (x) => x / (1 + Math.exp(-x)),
  gelu: (x) => x * normalShareUnder(x),
  'gelu-tanh': (x) => (x / 2) * (1 + Math.tanh(Math.sqrt(2 / Math.PI) * (x + 0.044715 * x ** 3))),
};

function activations(kernels, random) {
  const width = random.int(1, 40);
  const gated = random.next() < 0.5;
  const x = random.floats(gated ? 2 * width : width, random.pick([1, 5, 200]));
  if (gated) x.set(random.floats(width), width);
  return Object.entries(ACTIVATIONS).map(([name, activation]) => {
    const output = new Float32Array(width);
    kernels.activate(ACTIVATION_CODES[name], x, width, gated, output);
    assertNear(
      output,
      range(width).map((at) => activation(x[at]) * (gated ? x[width + at] : 1)),
      2e-6,
    );
    return output;
  });
}

function rotations(kernels, random) {
  const [pairs, heads, rows] = [random.int(1, 40), random.int(1, 3), random.int(1, 3)];
  const width = 2 * pairs * heads + random.int(0, 5);
  const [x, cos, sin] = [width, pairs, pairs].map((length) => random.floats(rows * length));
  const turned = x.slice();
  kernels.rotate(turned, width, heads, cos, sin);
  const expected = x.map((value, at) => {
    const channel = (at % width) % (2 * pairs);
    const angle = Math.floor(at / width) * pairs + (channel % pairs);
    if (at % width >= 2 * pairs * heads) return value;
    return value * cos[angle] + (channel < pairs ? -x[at + pairs] : x[at - pairs]) * sin[angle];
  });
  assertNear(turned, expected, 1e-6);
  return [turned];
}

function attended(query, keys, values) {
  const scores = keys.map((key) => dot(query, key) / Math.sqrt(query.length));
  const best = Math.max(...scores);
  const weights = scores.map((score) => Math.exp(score - best));
  const total = weights.reduce((a, b) => a + b);
  return range(query.length).map((channel) =>
    values.reduce((sum, value, at) => sum + (weights[at] * value[channel]) / total, 0),
  );
}

function pagedAttention(kernels, random) {
  const format = random.pick(['f32', 'f16']);
  const [keyHeads, group, headSize] = [random.int(1, 2), random.int(1, 3), random.pick([8, 20, 64])];
  const shape = Int32Array.of(FORMAT_CODES[format], 2, keyHeads, headSize);
  const [width, slots] = [keyHeads * headSize, 96];
  const pages = Int32Array.from(range(slots / 32), () => kernels.allocate(kernels.pageBytes(shape)));
  const placesOf = (list) => Int32Array.from(list.flatMap((slot) => [pages[slot >> 5], slot % 32]));
  try {
    const [keys, values] = [2, 3].map((tensor) => {
      const [given, stored] = [random.floats(slots * width, 2), new Float32Array(slots * width)];
      kernels.writeCache(shape, tensor, placesOf(range(slots)), given, width, 0);
      kernels.readCache(shape, tensor, placesOf(range(slots)), stored, width, 0);
      assertNear(stored, given, format === 'f16' ? 5e-4 : 0);
      return stored;
    });
    const rows = range(random.pick([1, 3, 14])).map(() => {
      const prefix = random.int(1, 70);
      const extra = range(slots).filter((slot) => slot >= prefix && random.next() < 0.1);
      return { from: random.pick([0, 0, random.int(0, prefix - 1)]), prefix, extra };
    });
    const queries = random.floats(rows.length * group * width, 2);
    const attend = (some, itsQueries) => {
      const output = new Float32Array(itsQueries.length);
      const sights = Int32Array.from(some.flatMap(({ from, prefix, extra }) => [0, from, prefix, extra.length]));
      const extras = Int32Array.from(some.flatMap(({ extra }) => extra));
      kernels.attendPaged(shape, 1, pages, sights, extras, itsQueries, group * width, group, output);
      return output;
    };
    const output = attend(rows, queries);
    const expected = range(queries.length / headSize).flatMap((query) => {
      const { from, prefix, extra } = rows[Math.floor(query / (group * keyHeads))];
      const seen = (tensor) =>
        [...range(prefix).slice(from), ...extra].map((slot) =>
          rowOf(tensor, headSize, slot * keyHeads + (query % keyHeads)),
        );
      return attended(rowOf(queries, headSize, query), seen(keys), seen(values));
    });
    assertNear(output, expected, 1e-5);

    // The first row again, alone, once its path has been moved into place as a commit would move it.
    const [{ from, prefix, extra }] = rows;
    kernels.copySlots(shape, placesOf(extra), placesOf(extra.map((_, at) => prefix + at)));
    const committed = attend([{ from, prefix: prefix + extra.length, extra: [] }], rowOf(queries, group * width, 0));
    assert.deepEqual(committed, rowOf(output, group * width, 0), 'a path has other bits in other slots');
    return [keys, values, output];
  } finally {
    for (const page of pages) kernels.release(page);
  }
}

function denseAttention(kernels, random) {
  const [keyHeads, group, headSize] = [random.int(1, 2), random.int(1, 3), random.pick([8, 40, 64])];
  const [heads, rows, slots] = [keyHeads * group, random.int(1, 3), random.int(1, 50)];
  const [queries, keys, values] = [rows * heads, slots * keyHeads, slots * keyHeads].map((count) =>
    random.floats(count * headSize, 2),
  );
  const mask = new Float32Array(rows * slots).map((_, at) => (at % slots > 0 && random.next() < 0.3 ? -Infinity : 0));
  const output = new Float32Array(queries.length);
  kernels.attendDense(heads, keyHeads, headSize, queries, keys, values, mask, output);
  const expected = range(rows * heads).flatMap((query) => {
    const visible = range(slots).filter((slot) => mask[Math.floor(query / heads) * slots + slot] === 0);
    const seen = (tensor) =>
      visible.map((slot) => rowOf(tensor, headSize, slot * keyHeads + Math.floor((query % heads) / group)));
    return attended(rowOf(queries, headSize, query), seen(keys), seen(values));
  });
  assertNear(output, expected, 1e-5);
  return [output];
}

/** The scans in src/decoding/ are the definition, so here the bits must be equal. */
function sampling(kernels, random) {
  const coarse = random.next() < 0.3;
  const logits = random
    .floats(random.int(1, 900), 8)
    .map((logit) => (random.next() < 0.05 ? random.pick([-Infinity, Number.NaN]) : coarse ? Math.round(logit) : logit));
  const width = random.pick([1, 6, 40]);
  const key = noiseKey(random.int(0, 1e9), 0, random.int(0, 4000));
  const filters = {
    temperature: random.pick([0.1, 0.7, 2]),
    topK: random.pick([0, 20]),
    topP: random.pick([1, 0.9]),
    minP: 0,
  };
  const scan = (scans) => {
    installLogitScans(scans);
    const cutoff = filterCutoff(logits, filters);
    return [cutoff, rankLogits(logits, width), rankNoised(logits, width, key, filters.temperature, cutoff)];
  };
  const byKernels = scan(kernels);
  assert.deepEqual(byKernels, scan(undefined));
  return [Float64Array.from(byKernels[2].scores)];
}

export const CASES = {
  ...Object.fromEntries(Object.keys(FORMAT_CODES).map((format) => [`products in ${format}`, products(format)])),
  ...Object.fromEntries(Object.keys(GGUF_CODES).map((type) => [`products in ${type}`, ggufProducts(type)])),
  mixtures,
  norms,
  sums,
  activations,
  rotations,
  pagedAttention,
  denseAttention,
  sampling,
};
