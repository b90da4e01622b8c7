/** Spreads the logits of a reduced vocabulary over the target's whole one, for ranking. The rest are −∞. */
export class ReducedLogits {
  readonly inHead: ReadonlySet<number>;
  private readonly logits: Float32Array;
  private others: readonly number[] = [];

  constructor(
    private readonly tokens: Int32Array,
    vocabSize: number,
  ) {
    this.inHead = new Set(tokens);
    this.logits = new Float32Array(vocabSize).fill(-Infinity);
  }

  /**
   * Spreads one row of the head's logits. `addOthers` may write more logits, and returns their tokens. The next call
   * overwrites the result.
   */
  spread(own: Float32Array, addOthers: (logits: Float32Array) => readonly number[] = () => []): Float32Array {
    const { logits, tokens } = this;
    for (const token of this.others) logits[token] = -Infinity;
    for (let index = 0; index < tokens.length; index++) logits[tokens[index]!] = own[index]!;
    this.others = addOthers(logits);
    return logits;
  }
}
