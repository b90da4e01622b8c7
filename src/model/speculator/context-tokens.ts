import { dot } from '../weights/matrix.js';
import type { OutputHead } from './design.js';

/** The most tokens that are kept. Each costs a dot product in JavaScript for every row that is drafted. */
const MAX_TOKENS = 64;

/**
 * The latest tokens of one text that a head's reduced vocabulary lacks. They are scored beside that vocabulary, since
 * names and rare words tend to come again.
 */
export class ContextTokens {
  /** Each kept token's row of the head, with the latest token last. */
  private readonly rows = new Map<number, { weights: Float32Array; bias: number }>();
  private scanned = 0;

  constructor(
    private readonly head: OutputHead,
    private readonly inHead: ReadonlySet<number>,
  ) {}

  /** Takes in what the text has gained since the last call. `tokens` is the whole text, which may only grow. */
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

  /** Writes the kept tokens' logits into `logits`, given the head's input `final`, and returns those tokens. */
  score(final: Float32Array, logits: Float32Array): number[] {
    for (const [token, { weights, bias }] of this.rows) logits[token] = dot(weights, final) + bias;
    return [...this.rows.keys()];
  }
}
