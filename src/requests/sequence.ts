import { isRule, RULES, type RuleKind } from '../decoding/acceptance/index.js';
import { Catalogue } from '../decoding/beams/catalogue.js';
import { MAX_BEAM_TOKENS, MAX_BEAMS, SearchSpace } from '../decoding/beams/search-space.js';
import type { Sampling } from '../decoding/sampler.js';
import { invalid } from '../errors.js';
import { Constraint } from '../grammar/matching/constraint.js';
import type { GrammarPool } from '../grammar/matching/grammar-pool.js';
import type { BeamSearch, Sequence } from '../services/grpc/messages.js';

export type CheckedSequence = Sequence & { readonly sampling: Sampling; readonly rule: RuleKind };

/** Refuses a sequence from the wire that a worker could not run. */
export function checkSequence(sequence: Sequence | null): CheckedSequence {
  if (!sequence?.sampling) throw invalid('the sequence and its sampling must be set');
  const { tokens, promptLength, maxLength, sampling, acceptance, beamSearch } = sequence;
  if (promptLength < 1 || promptLength > tokens.length || tokens.length >= maxLength) {
    const lengths = `prompt_length ${promptLength}, ${tokens.length} tokens, max_length ${maxLength}`;
    throw invalid(`the sequence needs a prompt and room to grow, but has ${lengths}`);
  }
  if (sampling.exactSeed && !/^-?\d{1,20}$/.test(sampling.exactSeed))
    throw invalid('exact_seed must be a whole number');
  const name = acceptance?.rule ?? 'exact';
  if (!isRule(name)) throw invalid(`this worker has no acceptance rule ${JSON.stringify(name.slice(0, 60))}`);
  if (beamSearch && sequence.grammar) throw invalid('a search takes no grammar');
  const width = beamSearch?.width ?? 1;
  if (beamSearch && (width < 1 || width > MAX_BEAMS || width * (maxLength - tokens.length) > MAX_BEAM_TOKENS))
    throw invalid(`a search needs 1 to ${MAX_BEAMS} beams, with at most ${MAX_BEAM_TOKENS} tokens in all`);
  return { ...sequence, sampling, rule: RULES[name] };
}

/** Starts holding a text to the sequence's grammar, if it has one. `tokens` is the array that grows with the text. */
export function constraintOf(
  {
    grammar,
    promptLength,
    sampling,
    cacheScope = '',
  }: Pick<CheckedSequence, 'grammar' | 'promptLength'> & { sampling: Sampling; cacheScope?: string },
  tokens: readonly number[],
  pool: GrammarPool | undefined,
): Constraint | undefined {
  if (!grammar || !pool) return undefined;
  return new Constraint(pool, grammar, { tokens, promptLength, endTokens: sampling.endTokens, scope: cacheScope });
}

export function searchSpaceOf(
  { tokens, maxLength, sampling }: CheckedSequence,
  { catalogue }: BeamSearch,
): SearchSpace {
  const valid = catalogue.length > 0 ? new Catalogue(catalogue) : undefined;
  return new SearchSpace(maxLength - tokens.length, sampling.endTokens, valid);
}

/** Counts the `length` tokens that a sequence has, and all that each of its beams may add before `maxLength`. */
export function mostTokensInBeams(length: number, maxLength: number, beams = 1): number {
  return length + beams * (maxLength - length);
}

/** The most tokens that a sequence's KV cache may come to hold. */
export function mostTokensOf({ tokens, maxLength, beamSearch }: Sequence): number {
  return mostTokensInBeams(tokens.length, maxLength, beamSearch?.width);
}
