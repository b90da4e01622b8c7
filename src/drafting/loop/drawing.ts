// What changes in a drafter's round when the target verifies by rejection sampling.

import { draw, truncated } from '../../decoding/acceptance/draws.js';
import { choiceFor, uniforms } from '../../decoding/noise.js';
import { isGreedy } from '../../decoding/sampler.js';
import type { CheckedSequence } from '../../requests/sequence.js';
import type { DraftSequence } from '../draft-sequence.js';
import type { Draft } from '../round.js';

/** Whether the drafter must sample its guesses. At temperature 0 it need not, since the best tokens are the draws. */
export function needsDraws({ rule, sampling }: CheckedSequence): boolean {
  return rule.reads === 'draws' && !isGreedy(sampling);
}

/**
 * Returns the parts of a `DraftSequence` that make its drafters sample. Every draw has fresh noise, and the target's
 * noise is hidden from the drafters, because a tree that depended on it would bias the text.
 */
export function drawing(
  { sampling, promptLength, acceptance, attempt }: CheckedSequence,
  tokens: readonly number[],
): Pick<DraftSequence, 'sampling' | 'draw'> {
  const uniform = uniforms(sampling, attempt, 'draft');
  return {
    sampling: { ...sampling, choice: choiceFor('draft', sampling.choice) },
    draw(logits, path, count) {
      const q = truncated(logits, sampling, { tokens, promptLength, path });
      return { ...q, drawn: draw(q.weights, count, acceptance?.replacement ?? false, uniform) };
    },
  };
}

/**
 * Keeps a sampled draft unbiased. A policy may drop a node because its children look poor, and the draws that were left
 * would then not be a sample of the drafter's distribution. So every node that was drawn from stays, in the order of
 * drawing, in case the target takes only the first few.
 */
export function unbiased(draft: Draft, size: number): Draft {
  const nodes = new Set([...draft.tree.expanded.slice(1), ...draft.nodes]);
  return draft.tree.root.draws ? { ...draft, nodes: [...nodes].slice(0, size) } : draft;
}
