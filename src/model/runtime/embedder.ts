// What a pass needs to know about its tokens and positions. Embedding rows are read from the checkpoint
// as they are needed, so the table takes no memory of ours.
import type { Checkpoint } from '../checkpoint/checkpoint.js';
import type { Architecture } from '../families/architecture.js';
import { PORTS } from '../graph/ports.js';
import type { Layout } from './pass-layout.js';
import { type Feeds, type Tensor, tensor } from './session.js';

/** The cosines and the sines of each position's angles. */
export function rotations(frequencies: readonly number[], turns: readonly number[]): [Tensor, Tensor] {
  const pairs = frequencies.length;
  const [cos, sin] = [new Float32Array(turns.length * pairs), new Float32Array(turns.length * pairs)];
  const firstUse = new Map<number, number>();
  for (const [piece, position] of turns.entries()) {
    const start = piece * pairs;
    const earlier = firstUse.get(position);
    if (earlier !== undefined) {
      cos.copyWithin(start, earlier, earlier + pairs);
      sin.copyWithin(start, earlier, earlier + pairs);
      continue;
    }
    firstUse.set(position, start);
    for (let pair = 0; pair < pairs; pair++) {
      // The angle is rounded to f32, as it was in training.
      const angle = Math.fround(position * frequencies[pair]!);
      cos[start + pair] = Math.cos(angle);
      sin[start + pair] = Math.sin(angle);
    }
  }
  const dims = [1, turns.length, pairs];
  return [tensor('float32', cos, dims), tensor('float32', sin, dims)];
}

export class Embedder {
  /** A token with no row is another shard's. */
  constructor(
    private readonly model: Architecture,
    private readonly tokenRow: (token: number) => Float32Array | undefined,
    private readonly positionRow?: (position: number) => Float32Array,
  ) {}

  feeds({ rows, turns }: Layout): Feeds {
    const { hiddenSize, positions, vocabSize, contextLength } = this.model;
    const [residual, update] = [new Float32Array(rows.length * hiddenSize), new Float32Array(rows.length * hiddenSize)];
    for (const [index, { token, position }] of rows.entries()) {
      if (token >= vocabSize || position >= contextLength)
        throw new RangeError(`token ${token} at ${position} is outside the model`);
      residual.set(this.tokenRow(token) ?? [], index * hiddenSize);
      update.set(this.positionRow?.(position) ?? [], index * hiddenSize);
    }
    const dims = [rows.length, hiddenSize];
    const feeds: Feeds = {
      [PORTS.residual]: tensor('float32', residual, dims),
      [PORTS.update]: tensor('float32', update, dims),
    };
    if (positions.kind === 'rotary') [feeds[PORTS.cos], feeds[PORTS.sin]] = rotations(positions.frequencies, turns);
    return feeds;
  }
}

/** It has the tokens from `from` up to `to`. */
export function checkpointEmbedder(checkpoint: Checkpoint, [from, to] = [0, Infinity]): Embedder {
  const { embedding, vocabSize, hiddenSize: width, positions, contextLength } = checkpoint.architecture;
  const tokens = checkpoint.tensor(`${embedding}.weight`, [vocabSize, width]);
  const tokenRow = (token: number) => (token >= from && token < to ? tokens.read(token * width, width) : undefined);
  if (positions.kind !== 'learned') return new Embedder(checkpoint.architecture, tokenRow);
  const table = checkpoint.tensor(`${positions.module}.weight`, [contextLength + positions.offset, width]);
  return new Embedder(checkpoint.architecture, tokenRow, (at) => table.read((at + positions.offset) * width, width));
}
