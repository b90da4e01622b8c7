import { dot } from '../weights/matrix.js';
import type { OutputHead } from './design.js';

/** Each costs a product in JavaScript for every row that is drafted. */
const MAX_TOKENS = 64;

/** The latest tokens of one text that a reduced vocabulary lacks. Names and rare words tend to come again. */
export class ContextTokens {
  /** The latest comes last. */
  private readonly rows = new Map<number, { weights: Float32Array; bias: number }>();
  private scanned = 0;

  constructor(
    private readonly head: OutputHead,
    private readonly inHead: ReadonlySet<number>,
  ) {}

  /** `tokens` may only grow. */
  update(tokens: readonly number[]): void {
    const fresh = tokens.slice(this.scanned).filter((token) => !this.inHead.has(token));
    this.scanned = tokens.length;
    const latest = [...new Set(fresh.reverse())].slice(0, MAX_TOKENS).reverse();
    for (const token of latest) {
      const row = this.rows.get(token) ?? this.head.rowOf?.(token);
      this.rows.delete(token);
      if (row) this.rows.set(token, row);
      if (this.rows.size > MAX_TOKENS) this.rows.delete(this.rows.keys().next().value!);
    }
  }

  /** Writes their logits, from what the head read, and returns them. */
  score(final: Float32Array, logits: Float32Array): number[] {
    for (const [token, { weights, bias }] of this.rows) logits[token] = dot(weights, final) + bias;
    return [...this.rows.keys()];
  }
}
