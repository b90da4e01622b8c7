// AtSpeed's drafting for a beam search (Lin et al., 2025, §2). Starting from the target's beams and scores, the drafter
// runs a wider beam search of its own for a few steps. For relaxed verification it samples its beams.

import { type DraftedStep, relaxedShortlist, shuffled } from '../../decoding/beams/relaxed-verification.js';
import { type Beam, continuations, MAX_DRAFTED_STEPS, type SearchSpace } from '../../decoding/beams/search-space.js';
import { logPartition } from '../../decoding/logprobs.js';
import { type Uniforms, uniforms } from '../../decoding/noise.js';
import { type CheckedSequence, mostTokensOf, searchSpaceOf } from '../../requests/sequence.js';
import type { BeamSearch, Costs, Verdict } from '../../services/grpc/messages.js';
import type { DraftSequence } from '../draft-sequence.js';
import type { Drafter } from '../drafter.js';
import type { PassGuesses, PassRequest } from '../round.js';
import type { BeamPlanner } from './beam-planner.js';
import { blankProposal, type DraftTask, FeatureSubscriptions, type SendToTarget } from './draft-task.js';

const FREE = { passMs: 0, catchUpMs: 0 };

interface BeamRound {
  /** The length of the last verdict's beams. */
  readonly depth: number;
  readonly stepsWanted: number;
  /** The steps that have been drafted so far. */
  readonly steps: DraftedStep[];
  /** The beams that the next step goes on from. */
  beams: readonly Beam[];
}

/** What all of a loop's beam tasks share. */
export interface BeamTaskContext {
  plannerOf(drafter: Drafter, width: number, draftWidth: number): BeamPlanner;
  batchSize(): number;
}

/**
 * Drafting for one beam search. Each verdict brings the target's beams, and starts a round of one pass for each step.
 */
export class BeamTask implements DraftTask {
  readonly sequence: DraftSequence;
  readonly features: FeatureSubscriptions;
  nextPass: PassRequest | undefined;
  prefiller: Drafter | undefined;
  private readonly settings: BeamSearch;
  private readonly space: SearchSpace;
  private readonly drafter: Drafter;
  private readonly planner: BeamPlanner;
  private readonly uniform: Uniforms;
  private costs: Costs | undefined;
  private round: BeamRound = { depth: 0, stepsWanted: 0, beams: [], steps: [] };

  constructor(
    checked: CheckedSequence,
    drafters: readonly Drafter[],
    context: BeamTaskContext,
    private readonly send: SendToTarget,
  ) {
    const { tokens, promptLength, sampling } = checked;
    this.settings = checked.beamSearch!;
    this.space = searchSpaceOf(checked, this.settings);
    const { width, draftBeams = Math.round(1.25 * width) } = this.settings;
    // A speculator gets features only for the prompt, so a language model is preferred.
    this.drafter = drafters.findLast(({ cost, follows }) => cost && !follows) ?? drafters.at(-1)!;
    this.planner = context.plannerOf(this.drafter, width, draftBeams);
    this.uniform = uniforms(sampling, 0, 'draft');
    this.sequence = {
      tokens,
      promptLength,
      sampling,
      maxLength: mostTokensOf(checked),
      likeliest: (logits, path, count) => this.space.likeliest(logits, path, count, logPartition(logits, 1)),
    };
    this.features = new FeatureSubscriptions(
      this.sequence,
      [this.drafter],
      this.drafter.follows?.speculator,
      context.batchSize() + 1,
    );
    send({ attach: this.features.attach(checked) });
  }

  onVerdict({ beams, costs, features }: Verdict): void {
    const { drafter, sequence, round } = this;
    this.costs = costs ?? this.costs;
    if (features) this.features.receive(features);
    const depth = beams[0]?.tokens.length ?? 0;
    const stepsWanted = this.stepsToDraft(Math.max(1, depth));
    this.prefiller = depth === 0 && stepsWanted > 0 ? drafter : undefined;
    if (depth === 0) return;

    this.planner.observe(round.steps.length, depth - round.depth - 1);
    this.round = { depth, stepsWanted, beams, steps: [] };
    drafter.retain?.(
      sequence,
      beams.map(({ tokens }) => tokens),
    );
    if (stepsWanted > 0) this.advanceRound();
    else this.rest(sequence.maxLength);
  }

  /** A beam proposal carries no times. */
  addTime(): void {}

  onGuesses(_: PassRequest, guesses: PassGuesses): void {
    const { space, round, settings, planner } = this;
    const isValid = ({ tokens }: Beam) => space.continues(tokens) || space.isWhole(tokens);
    const best = continuations(round.beams, (_, index) => guesses[index] ?? [])
      .slice(0, this.shortlist)
      .filter(isValid);
    const beams = settings.relaxed
      ? shuffled(best, this.uniform)
      : best.filter(({ tokens }) => space.continues(tokens));
    const chosen = beams.slice(0, planner.draftWidth);
    round.steps.push({ beams: settings.relaxed ? beams : chosen, chosen: chosen.length });
    round.beams = chosen.filter(({ tokens }) => space.continues(tokens));
    this.advanceRound();
  }

  rest(tokens: number): void {
    this.nextPass = undefined;
    this.send({ proposal: { ...blankProposal(this.sequence.tokens.length), rest: tokens } });
  }

  release(): void {
    this.drafter.release?.(this.sequence);
  }

  /** How many of a step's best continuations are considered. */
  private get shortlist(): number {
    return this.settings.relaxed
      ? relaxedShortlist(this.settings.width)
      : this.space.shortlist(this.planner.draftWidth);
  }

  private stepsToDraft(depth: number): number {
    const { planner, settings, drafter } = this;
    const remaining = this.space.maxTokens - depth;
    if (settings.draftSteps !== undefined)
      return Math.min(settings.draftSteps, MAX_DRAFTED_STEPS, planner.limit(remaining));
    return planner.steps(this.costs!, drafter.cost?.(this.sequence, 1) ?? FREE, remaining);
  }

  /** Asks for the next step's pass, or sends the drafted steps if there are to be no more. */
  private advanceRound(): void {
    const { drafter, round } = this;
    const { depth, steps, beams, stepsWanted } = round;
    const nodes = beams.map(({ tokens, score }) => ({ path: tokens, score: Math.exp(score) }));
    this.nextPass =
      steps.length < stepsWanted && nodes.length > 0 ? { drafter, nodes, width: this.shortlist } : undefined;
    if (!this.nextPass) this.send({ beams: { depth, steps, drafter: drafter.name } });
  }
}
