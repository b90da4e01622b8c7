// Turns a pass's tokens and positions into embeddings and rotary angles. Embedding rows are read from the checkpoint as
// they are needed, so the table takes no memory of ours.
import { cos, sin } from '../decoding/portable-math.js';
import type { Checkpoint } from './checkpoint/checkpoint.js';
import type { Architecture } from './families/architecture.js';

/**
 * The cosines and sines of rotary positions: a row for each position, with a value for each pair of a head's channels.
 */
export interface Rotations {
  readonly cos: Float32Array;
  readonly sin: Float32Array;
}

export function rotationsOf(frequencies: readonly number[], positions: readonly number[]): Rotations {
  const pairs = frequencies.length;
  const cosines = new Float32Array(positions.length * pairs);
  const sines = new Float32Array(positions.length * pairs);
  const firstUse = new Map<number, number>();
  for (const [row, position] of positions.entries()) {
    const start = row * pairs;
    const earlier = firstUse.get(position);
    if (earlier !== undefined) {
      cosines.copyWithin(start, earlier, earlier + pairs);
      sines.copyWithin(start, earlier, earlier + pairs);
      continue;
    }
    firstUse.set(position, start);
    for (let pair = 0; pair < pairs; pair++) {
      // The angle is rounded to f32, as it was in training.
      const angle = Math.fround(position * frequencies[pair]!);
      cosines[start + pair] = cos(angle);
      sines[start + pair] = sin(angle);
    }
  }
  return { cos: cosines, sin: sines };
}

/**
 * The hidden state of a pass is the sum of these two arrays, each of rows × hiddenSize. `update` is the last block's
 * output, which the next norm adds to the residual before it reads the state.
 */
export interface HiddenState {
  readonly residual: Float32Array;
  readonly update: Float32Array;
}

export class Embedder {
  /** `tokenRow` returns undefined for a token that another shard embeds. */
  constructor(
    private readonly model: Architecture,
    private readonly tokenRow: (token: number) => Float32Array | undefined,
    private readonly positionRow?: (position: number) => Float32Array,
  ) {}

  /** The residual holds the tokens' embeddings, and the update their positions', if the model learns those. */
  embed(rows: readonly { readonly token: number; readonly position: number }[]): HiddenState {
    const { hiddenSize, vocabSize, contextLength } = this.model;
    const residual = new Float32Array(rows.length * hiddenSize);
    const update = new Float32Array(rows.length * hiddenSize);
    for (const [index, { token, position }] of rows.entries()) {
      if (token >= vocabSize || position >= contextLength)
        throw new RangeError(`token ${token} at ${position} is outside the model`);
      residual.set(this.tokenRow(token) ?? [], index * hiddenSize);
      update.set(this.positionRow?.(position) ?? [], index * hiddenSize);
    }
    return { residual, update };
  }
}

/** An embedder for the token ids from `from` up to `to`. Other tokens, which are other shards', get zeros. */
export function checkpointEmbedder(checkpoint: Checkpoint, [from, to] = [0, Infinity]): Embedder {
  const { embedding, vocabSize, hiddenSize: width, positions, contextLength, scales } = checkpoint.architecture;
  const tokens = checkpoint.tensor(`${embedding}.weight`, [vocabSize, width]);
  const factor = Math.fround(scales?.embedding ?? 1);
  const tokenRow = (token: number) => {
    const row = token >= from && token < to ? tokens.read(token * width, width) : undefined;
    if (row && factor !== 1) for (let i = 0; i < width; i++) row[i]! *= factor;
    return row;
  };
  if (positions.kind !== 'learned') return new Embedder(checkpoint.architecture, tokenRow);
  const table = checkpoint.tensor(`${positions.module}.weight`, [contextLength + positions.offset, width]);
  return new Embedder(checkpoint.architecture, tokenRow, (at) => table.read((at + positions.offset) * width, width));
}
