// AtSpeed's drafting (Lin et al., 2025, §2): from the target's beams and scores, the drafter runs a wider beam search of
// its own for a few steps. For relaxed verification it samples its beams.

import { type DraftedStep, relaxedShortlist, shuffled } from '../../decoding/beams/relaxed-verification.js';
import { type Beam, continuations, MAX_DRAFTED_STEPS, type SearchSpace } from '../../decoding/beams/search-space.js';
import type { Guess } from '../../decoding/candidate-tree.js';
import { logPartition } from '../../decoding/logprobs.js';
import { type Uniforms, uniforms } from '../../decoding/noise.js';
import { type CheckedSequence, mostTokensOf, searchSpaceOf } from '../../requests/sequence.js';
import type { BeamSearch, Costs, Verdict } from '../../services/grpc/messages.js';
import type { DraftSequence } from '../draft-sequence.js';
import type { Drafter } from '../drafter.js';
import type { PassRequest } from '../round.js';
import type { BeamPlanner } from './beam-planner.js';
import { blankProposal, FeatureSubscriptions, type SendUp, type SequenceJob } from './sequence-job.js';

const FREE = { passMs: 0, catchUpMs: 0 };

export interface BeamContext {
  plannerOf(drafter: Drafter, width: number, draftWidth: number): BeamPlanner;
  batch(): number;
}

export class BeamJob implements SequenceJob {
  readonly sequence: DraftSequence;
  readonly features: FeatureSubscriptions;
  ask: PassRequest | undefined;
  warming: Drafter | undefined;
  private readonly settings: BeamSearch;
  private readonly space: SearchSpace;
  private readonly drafter: Drafter;
  private readonly planner: BeamPlanner;
  private readonly uniform: Uniforms;
  private costs: Costs | undefined;
  /** The last verdict's beams are `depth` long, and `beams` are those that the next step goes on from. */
  private round = { depth: 0, wanted: 0, beams: [] as readonly Beam[], steps: [] as DraftedStep[] };

  constructor(
    checked: CheckedSequence,
    drafters: readonly Drafter[],
    context: BeamContext,
    private readonly send: SendUp,
  ) {
    const { tokens, promptLength, sampling } = checked;
    this.settings = checked.beamSearch!;
    this.space = searchSpaceOf(checked, this.settings);
    const { width, draftBeams = Math.round(1.25 * width) } = this.settings;
    // A speculator gets features for the prompt alone, so a language model is the better.
    this.drafter = drafters.findLast(({ cost, follows }) => cost && !follows) ?? drafters.at(-1)!;
    this.planner = context.plannerOf(this.drafter, width, draftBeams);
    this.uniform = uniforms(sampling, 0, 'draft');
    this.sequence = {
      ...{ tokens, promptLength, sampling, maxLength: mostTokensOf(checked) },
      likeliest: (logits, path, count) => this.space.likeliest(logits, path, count, logPartition(logits, 1)),
    };
    this.features = new FeatureSubscriptions(
      this.sequence,
      [this.drafter],
      this.drafter.follows?.speculator,
      context.batch() + 1,
    );
    send({ attach: this.features.attach(checked) });
  }

  hear({ beams, costs, features }: Verdict): void {
    const { drafter, sequence, round } = this;
    this.costs = costs ?? this.costs;
    if (features) this.features.receive(features);
    const depth = beams[0]?.tokens.length ?? 0;
    const wanted = this.stepsToDraft(Math.max(1, depth));
    this.warming = depth === 0 && wanted > 0 ? drafter : undefined;
    if (depth === 0) return;

    this.planner.observe(round.steps.length, depth - round.depth - 1);
    this.round = { depth, wanted, beams, steps: [] };
    drafter.retain?.(
      sequence,
      beams.map(({ tokens }) => tokens),
    );
    if (wanted > 0) this.advance();
    else this.rest(sequence.maxLength);
  }

  charge(): void {}

  answer(_: PassRequest, guesses: readonly (readonly Guess[])[]): void {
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
    this.advance();
  }

  rest(tokens: number): void {
    this.ask = undefined;
    this.send({ proposal: { ...blankProposal(this.sequence.tokens.length), rest: tokens } });
  }

  release(): void {
    this.drafter.release?.(this.sequence);
  }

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

  private advance(): void {
    const { drafter, round } = this;
    const { depth, steps, beams, wanted } = round;
    const nodes = beams.map(({ tokens, score }) => ({ path: tokens, score: Math.exp(score) }));
    this.ask = steps.length < wanted && nodes.length > 0 ? { drafter, nodes, width: this.shortlist } : undefined;
    if (!this.ask) this.send({ beams: { depth, steps, drafter: drafter.name } });
  }
}
