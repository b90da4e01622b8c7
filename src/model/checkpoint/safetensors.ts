import fs from 'node:fs';
import { OutriderError } from '../../errors.js';
import { damaged, isJsonObject, parseJsonObject, userFileError } from '../files.js';

const MAX_HEADER_BYTES = 100_000_000;
const MAX_READ_BYTES = 2 ** 30;
const BYTES_PER_VALUE: Record<string, number> = { F32: 4, F16: 2, BF16: 2, I8: 1, I32: 4, I64: 8 };
const FLOATS = ['F32', 'F16', 'BF16'];
export const INTEGERS = ['I8', 'I32', 'I64'];

let halfTable: Float32Array | undefined;

function halfToFloat(bits: number): number {
  const sign = bits & 0x8000 ? -1 : 1;
  const exponent = (bits >> 10) & 0x1f;
  const fraction = bits & 0x3ff;
  if (exponent === 0x1f) return fraction ? Number.NaN : sign * Infinity;
  return exponent === 0 ? sign * fraction * 2 ** -24 : sign * (1024 + fraction) * 2 ** (exponent - 25);
}

function widen(halves: Uint16Array, dtype: string): Float32Array {
  const values = new Float32Array(halves.length);
  if (dtype === 'BF16') {
    const bits = new Uint32Array(values.buffer);
    for (let i = 0; i < halves.length; i++) bits[i] = halves[i]! << 16;
  } else {
    halfTable ??= Float32Array.from({ length: 65536 }, (_, bits) => halfToFloat(bits));
    for (let i = 0; i < halves.length; i++) values[i] = halfTable[halves[i]!]!;
  }
  return values;
}

function toFloats(buffer: ArrayBuffer, dtype: string): Float32Array {
  if (dtype === 'F32') return new Float32Array(buffer);
  if (dtype === 'I64') return Float32Array.from(new BigInt64Array(buffer), Number);
  if (dtype === 'I32') return new Float32Array(new Int32Array(buffer));
  return dtype === 'I8' ? new Float32Array(new Int8Array(buffer)) : widen(new Uint16Array(buffer), dtype);
}

/** Only the exponent of an infinity or a NaN carries into the sign bit when one is added to it. */
function areFinite(values: Float32Array): boolean {
  const bits = new Int32Array(values.buffer);
  let carries = 0;
  for (let i = 0; i < bits.length; i++) carries |= (bits[i]! & 0x7f800000) + 0x00800000;
  return carries >= 0;
}

export interface StoredTensor {
  readonly shape: readonly number[];
  /** Reads `count` values, starting at value `from`, as f32. */
  read(from: number, count: number): Float32Array;
}

interface Entry {
  readonly dtype: string;
  readonly shape: number[];
  readonly data_offsets: [number, number];
}

function isEntry(value: unknown): value is Entry {
  const areCounts = (list: unknown) => Array.isArray(list) && list.every((n) => Number.isSafeInteger(n) && n >= 0);
  if (!isJsonObject(value) || typeof value.dtype !== 'string') return false;
  return areCounts(value.shape) && areCounts(value.data_offsets) && (value.data_offsets as unknown[]).length === 2;
}

/** One safetensors file, read a piece at a time. The caller closes it. */
export class SafetensorsFile {
  private readonly descriptor: number;
  private readonly entries = new Map<string, Entry>();
  private dataStart = 0;

  constructor(readonly file: string) {
    try {
      this.descriptor = fs.openSync(file, 'r');
    } catch (error) {
      throw userFileError(file, error);
    }
    try {
      this.readHeader();
    } catch (error) {
      this.close();
      throw userFileError(file, error);
    }
  }

  tensor(name: string, types: readonly string[] = FLOATS): StoredTensor | undefined {
    const entry = this.entries.get(name);
    if (!entry) return undefined;
    const { dtype, shape, data_offsets: offsets } = entry;
    if (!types.includes(dtype)) {
      const supported = `${types.slice(0, -1).join(', ')} and ${types.at(-1)}`;
      throw new OutriderError('UNIMPLEMENTED', `${this.file}: ${name} is ${dtype}; only ${supported} are supported`);
    }
    const width = BYTES_PER_VALUE[dtype]!;
    if (shape.reduce((size, side) => size * side, width) !== offsets[1] - offsets[0]) {
      throw damaged(this.file, `the size of ${name} does not match its shape`);
    }
    const read = (from: number, count: number) => {
      if ((from + count) * width > offsets[1] - offsets[0])
        throw damaged(this.file, `${name} has fewer than ${from + count} values`);
      const { buffer } = this.bytes(this.dataStart + offsets[0] + from * width, count * width);
      const values = toFloats(buffer, dtype);
      if (!areFinite(values)) throw damaged(this.file, `${name} holds values that are not finite`);
      return values;
    };
    return { shape, read };
  }

  /** The types of its floating-point matrices. */
  matrixTypes(): string[] {
    return [...this.entries.values()].flatMap(({ dtype, shape }) =>
      shape.length === 2 && FLOATS.includes(dtype) ? dtype : [],
    );
  }

  has(name: string): boolean {
    return this.entries.has(name);
  }

  hasValues(name: string): boolean {
    return this.entries.get(name)?.shape.includes(0) === false;
  }

  close(): void {
    fs.closeSync(this.descriptor);
  }

  private readHeader(): void {
    const { size } = fs.fstatSync(this.descriptor);
    const start = Buffer.from(this.bytes(0, 8).buffer);
    if (start.toString() === 'version ') throw damaged(this.file, 'it is a Git LFS pointer; run "git lfs pull"');
    const length = Number(start.readBigUInt64LE());
    if (length > MAX_HEADER_BYTES) throw damaged(this.file, 'it does not start with a safetensors header');
    if (8 + length > size) throw damaged(this.file, `it is cut off before byte ${8 + length}`);
    const { __metadata__, ...header } = parseJsonObject(new TextDecoder().decode(this.bytes(8, length)), this.file);
    this.dataStart = 8 + length;
    let end = this.dataStart;
    for (const [name, entry] of Object.entries(header)) {
      if (!isEntry(entry)) throw damaged(this.file, `its entry for ${name} is malformed`);
      this.entries.set(name, entry);
      end = Math.max(end, this.dataStart + entry.data_offsets[1]);
    }
    if (size < end) throw damaged(this.file, `it is cut off at ${size} of ${end} bytes`);
  }

  private bytes(position: number, length: number): Uint8Array<ArrayBuffer> {
    const bytes = new Uint8Array(length);
    for (let done = 0; done < length; ) {
      const piece = bytes.subarray(done, done + MAX_READ_BYTES);
      const count = fs.readSync(this.descriptor, piece, 0, piece.length, position + done);
      if (count === 0) throw damaged(this.file, `it is cut off before byte ${position + length}`);
      done += count;
    }
    return bytes;
  }
}
