// Checks the proposals that drafters send. Each function says what is wrong with one, or returns undefined if nothing
// is.
import { drawsFault } from '../../decoding/acceptance/draws.js';
import { MAX_DRAFTED_BEAMS, MAX_DRAFTED_STEPS } from '../../decoding/beams/search-space.js';
import { MAX_KAPPA } from '../../decoding/early-exit.js';
import { MAX_PROBE_TOKENS, MAX_TREE_NODES, treeFault } from '../../decoding/token-tree.js';
import type { BeamProposal, Proposal } from '../../services/grpc/messages.js';
import { workFault } from './inspection.js';

const MAX_DRAFTER_NAME = 256;

function nameFault(drafter: string): string | undefined {
  return drafter.length > MAX_DRAFTER_NAME ? `its drafter's name is over ${MAX_DRAFTER_NAME} characters` : undefined;
}

function notesFault({ notes = [], tokens }: Proposal, vocabSize: number): string | undefined {
  if (notes.length > 0 && notes.length !== tokens.length + 1)
    return `it has ${notes.length} notes for a root and ${tokens.length} nodes`;
  if (notes.some(({ score = 0 }) => !(score >= 0 && score <= 1))) return 'it has a score that is not from 0 to 1';
  return notes.map(({ draws }) => (draws ? drawsFault(draws, vocabSize) : undefined)).find(Boolean);
}

function probesFault({ probes = [] }: Proposal, vocabSize: number): string | undefined {
  const tokens = probes.flatMap(({ ids }) => ids);
  if (tokens.length > MAX_PROBE_TOKENS)
    return `its probes have ${tokens.length} tokens; the limit is ${MAX_PROBE_TOKENS}`;
  return probes.some(({ ids }) => ids.length === 0) || tokens.some((token) => token >= vocabSize)
    ? `a probe is empty, or has a token outside the vocabulary of ${vocabSize}`
    : undefined;
}

export function proposalFault(proposal: Proposal, committed: number, vocabSize: number): string | undefined {
  const { base, assumed, drafter, passMs, otherMs, work } = proposal;
  if (base > committed) return `its base is ${base}, but only ${committed} tokens are committed`;
  if (assumed.length > MAX_TREE_NODES) return `it assumes ${assumed.length} tokens; the limit is ${MAX_TREE_NODES}`;
  if (assumed.some((token) => token >= vocabSize)) return `it assumes a token outside the vocabulary of ${vocabSize}`;
  if (proposal.scores?.length > 0 && proposal.scores.length !== proposal.tokens.length)
    return `it has ${proposal.scores.length} scores for ${proposal.tokens.length} nodes`;
  if (proposal.cue > MAX_TREE_NODES) return `its cue is ${proposal.cue}; the limit is ${MAX_TREE_NODES}`;
  if (proposal.kappa > MAX_KAPPA) return `its κ is ${proposal.kappa}; the limit is ${MAX_KAPPA}`;
  if (![passMs, otherMs].every((ms) => ms >= 0 && ms < Infinity)) return 'its times are negative or not finite';
  const fault = nameFault(drafter) ?? treeFault(proposal, vocabSize) ?? notesFault(proposal, vocabSize);
  return fault ?? probesFault(proposal, vocabSize) ?? (work ? workFault(work) : undefined);
}

export function beamsFault({ depth, steps, drafter }: BeamProposal, vocabSize: number): string | undefined {
  if (steps.length > MAX_DRAFTED_STEPS) return `it has ${steps.length} steps; the limit is ${MAX_DRAFTED_STEPS}`;
  const chosen = steps.reduce((sum, step) => sum + step.chosen, 0);
  if (Math.max(chosen, ...steps.map(({ beams }) => beams.length)) > MAX_DRAFTED_BEAMS)
    return `it has over ${MAX_DRAFTED_BEAMS} beams in a step, or chosen in all`;
  for (const [index, { beams }] of steps.entries()) {
    const length = depth + index + 1;
    if (beams.some(({ tokens }) => tokens.length !== length || tokens.some((token) => token >= vocabSize)))
      return `each beam of step ${index} needs ${length} tokens of the vocabulary of ${vocabSize}`;
    if (beams.some(({ score }) => !Number.isFinite(score))) return `step ${index} has a score that is not finite`;
  }
  return nameFault(drafter);
}
