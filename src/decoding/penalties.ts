/** As in vLLM: repetition looks at the prompt and the output, presence and frequency at the output alone. */
export interface Penalties {
  readonly repetitionPenalty: number;
  readonly presencePenalty: number;
  readonly frequencyPenalty: number;
  readonly minTokens: number;
  readonly endTokens: readonly number[];
  /** What to add to each token's logit, before the penalties. */
  readonly logitBias?: Readonly<Record<number, number>>;
}

/** Everything before the token being chosen: the committed tokens, then a path through a draft. */
export interface History {
  readonly tokens: readonly number[];
  readonly promptLength: number;
  readonly path: readonly number[];
}

const FLOAT32_MAX = 3.4e38;

/**
 * Applies the bias, the penalties and the minimum length. It returns a copy, or the same array if none of them applies.
 */
export function penalise(logits: Float32Array, penalties: Penalties, history: History): Float32Array {
  const { repetitionPenalty, presencePenalty, frequencyPenalty, minTokens, endTokens } = penalties;
  const tooShort = history.tokens.length + history.path.length - history.promptLength < minTokens;
  const biases = Object.entries(penalties.logitBias ?? {});
  const neutral = repetitionPenalty === 1 && presencePenalty === 0 && frequencyPenalty === 0;
  if (!tooShort && neutral && biases.length === 0) return logits;

  const timesGenerated = new Map<number, number>();
  [...history.tokens, ...history.path].forEach((token, position) => {
    timesGenerated.set(token, (timesGenerated.get(token) ?? 0) + (position < history.promptLength ? 0 : 1));
  });
  const result = logits.slice();
  for (const [token, bias] of biases) result[Number(token)]! += bias;
  for (const [token, times] of timesGenerated) {
    const logit = result[token];
    if (logit === undefined) continue;
    const scaled = logit > 0 ? logit / repetitionPenalty : logit * repetitionPenalty;
    result[token] = Math.min(FLOAT32_MAX, scaled - times * frequencyPenalty - (times > 0 ? presencePenalty : 0));
  }
  if (tooShort) for (const token of endTokens) result[token] = -Infinity;
  return result;
}
