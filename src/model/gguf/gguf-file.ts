import { FileReader } from '../checkpoint/file-reader.js';
import type { StoredTensor, TensorFile } from '../checkpoint/stored-tensor.js';
import type { GgufTensor } from '../checkpoint/view-index.js';
import { damaged } from '../files.js';
import { areFinite } from '../formats/widen.js';
import { decodeBlocks, GGML_TYPES } from './ggml-types.js';

/** Rows are asked for one by one, and read from the file this many at a time. */
const WINDOW_ROWS = 64;

/** One GGUF file, whose header has been read and checked already. The caller closes it. */
export class GgufFile implements TensorFile {
  private readonly reader: FileReader;
  private readonly entries: Map<string, GgufTensor>;

  constructor(
    private readonly file: string,
    tensors: readonly GgufTensor[],
  ) {
    this.entries = new Map(tensors.map((tensor) => [tensor.name, tensor]));
    this.reader = new FileReader(file);
  }

  tensor(name: string): StoredTensor | undefined {
    const entry = this.entries.get(name);
    if (!entry) return undefined;
    const { type, shape, offset } = entry;
    const { values: size, bytes } = GGML_TYPES[type];
    const total = shape.reduce((product, side) => product * side, 1);
    const blocksOf = (from: number, to: number) =>
      this.reader.bytes(
        offset + Math.floor(from / size) * bytes,
        (Math.ceil(to / size) - Math.floor(from / size)) * bytes,
      );
    const read = (from: number, count: number) => {
      if (from + count > total) throw damaged(this.file, `${name} has fewer than ${from + count} values`);
      const values = decodeBlocks(type, blocksOf(from, from + count));
      if (!areFinite(values)) throw damaged(this.file, `${name} holds values that are not finite`);
      return values.length === count ? values : values.slice(from % size, (from % size) + count);
    };
    const columns = shape.at(-1)!;
    const rowBytes = (columns / size) * bytes;
    let window: { first: number; blocks: Uint8Array } | undefined;
    const readRow = (row: number) => {
      const first = row - (row % WINDOW_ROWS);
      if (window?.first !== first)
        window = { first, blocks: blocksOf(first * columns, Math.min(total, (first + WINDOW_ROWS) * columns)) };
      return window.blocks.subarray((row - first) * rowBytes, (row - first + 1) * rowBytes);
    };
    return { shape, read, storedRow: (row) => ({ type, read: () => readRow(row) }) };
  }

  /** Routers are left out, since a file keeps them in F32 whatever its type, and so do we. */
  matrixTypes(): string[] {
    const isProjection = ({ name, shape }: GgufTensor) => shape.length > 1 && !/ffn_gate_inp|position_embd/.test(name);
    return [...this.entries.values()].filter(isProjection).map(({ type }) => type);
  }

  has(name: string): boolean {
    return this.entries.has(name);
  }

  hasValues(name: string): boolean {
    return this.has(name);
  }

  close(): void {
    this.reader.close();
  }
}
