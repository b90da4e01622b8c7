// SPECTRA's corpus refinement (§3.2): keep the texts that the target finds least surprising, since it is likelier to
// write their like. A long text is cut into passages, which are ranked apart.
import { meanLogprob } from '../../decoding/logprobs.js';
import { invalid } from '../../errors.js';
import type { Model } from '../../runtime/model.js';

const PASSAGE_TOKENS = 256;

type Tokens = readonly number[];

/**
 * Returns the `share` of the passages that have the lowest perplexity, in their original order. A passage of one token
 * is dropped, since it has no perplexity and nothing to retrieve.
 */
export async function leastPerplexing(
  texts: readonly Tokens[],
  share: number,
  model: Model,
  onProgress: (done: number, total: number) => void,
): Promise<Tokens[]> {
  const length = Math.min(PASSAGE_TOKENS, model.architecture.contextLength);
  const passages = texts
    .flatMap((text) =>
      Array.from({ length: Math.ceil(text.length / length) }, (_, at) => text.slice(at * length, (at + 1) * length)),
    )
    .filter((passage) => passage.length > 1);
  if (passages.length === 0) throw invalid('no text has the two tokens that a perplexity needs');
  const scores = new Map<Tokens, number>();
  for (const passage of passages) {
    scores.set(passage, meanLogprob((await model.read(passage.slice(0, -1))).logits[0]!, passage.slice(1)));
    onProgress(scores.size, passages.length);
  }
  const ranked = passages.toSorted((a, b) => scores.get(b)! - scores.get(a)!);
  const kept = new Set(ranked.slice(0, Math.max(1, Math.round(share * passages.length))));
  return passages.filter((passage) => kept.has(passage));
}
