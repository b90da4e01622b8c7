// A few milliseconds of every kernel, on awkward sizes. A tuned set must give the portable set's bits, so this catches
// a faulty compiler, processor or build for a platform before it can change anyone's text.
import { ACTIVATION_CODES, FORMAT_CODES, GGUF_CODES, type Kernels } from './addon.js';

type Result = [kernel: string, values: Float32Array | Float64Array | Uint8Array];

/** Numbers between −2 and 2 that follow no pattern a kernel could depend on. */
function sample(length: number): Float32Array {
  const values = new Float32Array(length);
  for (let i = 0; i < length; i++)
    values[i] = Math.imul(Math.imul(i + length, 0x9e3779b1) >>> 7, 0x85ebca6b) / 0x40000000;
  return values;
}

function* products(kernels: Kernels): Generator<Result> {
  const outputs = 20;
  const inputs = 70;
  for (const [name, format] of Object.entries(FORMAT_CODES)) {
    const packed = new Uint8Array(kernels.matrixBytes(format, outputs, inputs));
    kernels.pack(format, outputs, inputs, sample(outputs * inputs), packed);
    yield [`packing ${name}`, packed];
    for (const rows of [1, 2, 7, 11]) {
      const output = new Float32Array(rows * outputs);
      kernels.multiply(format, outputs, inputs, packed, 0, sample(outputs), sample(rows * inputs), output);
      yield [`products in ${name}`, output];
    }
  }
}

/** Any bytes are a valid panel. These all lack the top bit of an f16's exponent, so every scale is finite. */
function* ggufProducts(kernels: Kernels): Generator<Result> {
  const inputs = 64;
  for (const [name, format] of Object.entries(GGUF_CODES)) {
    const packed = new Uint8Array(sample(kernels.matrixBytes(format, 1, inputs) / 4).buffer).map((byte) => byte & 0xbf);
    for (const rows of [1, 5]) {
      const output = new Float32Array(rows * 20);
      kernels.multiply(format, 20, inputs, packed, 0, undefined, sample(rows * inputs), output);
      yield [`products in ${name}`, output];
    }
  }
}

function* rowKernels(kernels: Kernels): Generator<Result> {
  const width = 76;
  const x = sample(2 * width);
  kernels.normalise(x, sample(width), sample(width), 1e-5, true, x);
  kernels.rotate(x, width, 2, sample(38), sample(38).reverse());
  yield ['norms and rotations', x];
  for (const [name, activation] of Object.entries(ACTIVATION_CODES)) {
    const output = new Float32Array(width);
    kernels.activate(activation, x, width, true, output);
    yield [name, output];
  }
  const scores = new Float64Array(4);
  kernels.rank(x, Int32Array.of(1, 2), 0.7, -Infinity, new Int32Array(4), scores);
  yield ['ranking', scores];
}

function* attention(kernels: Kernels): Generator<Result> {
  const headSize = 40;
  const slots = 30;
  const keys = sample(slots * headSize);
  const values = keys.toReversed();
  const queries = sample(4 * headSize);
  for (const format of [FORMAT_CODES.f32, FORMAT_CODES.f16]) {
    const shape = Int32Array.of(format, 1, 1, headSize);
    const page = kernels.allocate(kernels.pageBytes(shape));
    const places = new Int32Array(2 * slots).map((_, at) => (at % 2 === 0 ? page : at >> 1));
    kernels.writeCache(shape, 0, places, keys, headSize, 0);
    kernels.writeCache(shape, 1, places, values, headSize, 0);
    const sights = Int32Array.of(0, 0, 21, 0, 0, 2, 21, 2);
    const output = new Float32Array(queries.length);
    kernels.attendPaged(shape, 0, Int32Array.of(page), sights, Int32Array.of(23, 29), queries, 2 * headSize, 2, output);
    kernels.release(page);
    yield ['paged attention', output];
  }
  const output = new Float32Array(queries.length);
  kernels.attendDense(2, 1, headSize, queries, keys, values, undefined, output);
  yield ['dense attention', output];
}

const resultsOf = (kernels: Kernels) => [
  ...products(kernels),
  ...ggufProducts(kernels),
  ...rowKernels(kernels),
  ...attention(kernels),
];

/** Returns the name of the first kernel whose result differs from the portable set's, if there is one. */
export function selfTest(tuned: Kernels, portable: Kernels): string | undefined {
  const expected = resultsOf(portable);
  const differs = ([, { buffer }]: Result, at: number) =>
    !Buffer.from(buffer).equals(Buffer.from(expected[at]![1].buffer));
  return resultsOf(tuned).find(differs)?.[0];
}
