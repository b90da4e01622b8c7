// Chooses each round's drafter and tree by measured gain. Free drafters are simply asked. One that costs
// time is asked only if its record and the latency model promise more than what is already in hand.

import { scoresOf } from '../../decoding/candidate-tree.js';
import { fastestOverlap } from '../../decoding/mirror-latency.js';
import type { TreeBudget, TreePolicy } from '../../decoding/policies/tree-policy.js';
import { isGreedy } from '../../decoding/sampler.js';
import { MAX_PROBE_TOKENS } from '../../decoding/token-tree.js';
import { chainScores, fastestSize } from '../../decoding/tree-sizing.js';
import type { Costs } from '../../services/grpc/messages.js';
import type { DraftSequence } from '../draft-sequence.js';
import type { Drafter } from '../drafter.js';
import { type Draft, type DraftRound, type GrowthSettings, grow, trimmed } from '../round.js';
import { TrackRecord } from './track-record.js';

/** A drafter that costs time must promise this many times the plain rate, since forecasts err. */
const MARGIN = 1.05;
/** To start on a sequence, a speculator must promise more: until it runs, the costs leave out what its features add to a round. */
const FEATURES_MARGIN = 1.2;
/** And under the auto schedule, overlapping must promise this many times its serial rate. */
const OVERLAP_MARGIN = 1.1;
/** A sequence's drafter gives way only to one that promises this many times its rate: forecasts err, and it then falls behind. */
const SWITCH_MARGIN = 1.2;
/** A block's later guesses do not know the earlier ones, and are right about this share as often as its first. */
const MARGINAL_SHARE = 0.7;
/** As a share of a plain round. */
const CHEAP_PASS = 1 / 8;
/** What probes may add to a plain round. The allowance stops them if the guesses do not repay that. */
const PROBE_SHARE = 0.3;
/** With more sequences at once, drafts seldom repay what their features cost the target. */
const MAX_FOLLOWED = 4;

/** What a round is planned from. */
export interface RoundContext {
  readonly sequence: DraftSequence;
  readonly drafters: readonly Drafter[];
  readonly policy: TreePolicy;
  /** Undefined to size the tree from the costs. */
  readonly treeSize: number | undefined;
  /** For a k-ary tree, whose size is fixed. */
  readonly widths?: readonly number[] | undefined;
  /** The name of the acceptance rule. A drafter has a record under each. */
  readonly rule?: string | undefined;
  /** `auto` is for a drafter with a device to itself: it overlaps where that pays. */
  readonly schedule?: 'auto' | 'serial' | 'mirror' | undefined;
  /** The last that drafted for it, of those that cost time. */
  readonly incumbent?: Drafter | undefined;
  readonly costs: Costs;
  /** How many sequences share a drafter's pass, on average. */
  readonly batch: number;
}

interface Forecast {
  readonly drafter: Drafter;
  readonly size: number;
  /** For each level, and for a block drafter once in their place. */
  readonly passMs: number;
  readonly blockMs: number;
  readonly chance: number;
  /** Tokens a millisecond, with the catching up spread over the tokens still to come. */
  readonly rate: number;
  /** The same once it has caught up. */
  readonly steadyRate: number;
  /** That, before its record corrected it. */
  readonly chainRate: number;
  /** Whether all this is for the mirror schedule. */
  readonly overlaps: boolean;
}

const roundCosts = ({ verifyMs, channelMs }: Costs) => verifyMs.map((ms) => ms + channelMs);

export class DrafterRouter {
  private readonly records = new Map<string, TrackRecord>();

  /** The speculator whose features a new sequence should get, if any: the one that the best drafter needs. */
  followed(situation: Omit<RoundContext, 'costs'>): string | undefined {
    const { drafters, treeSize, batch } = situation;
    if (batch > MAX_FOLLOWED && treeSize === undefined && drafters.length > 1) return undefined;
    const chance = (drafter: Drafter) => this.record(drafter, situation).firstGuess;
    return drafters.filter(({ follows }) => follows).sort((a, b) => chance(b) - chance(a))[0]?.follows?.speculator;
  }

  /** The drafter that should read the prompt ahead of the first round, if any. */
  favourite(situation: RoundContext): Drafter | undefined {
    if (situation.treeSize === undefined) return this.bestForecast(situation)?.drafter;
    return situation.treeSize > 0 ? situation.drafters.at(-1) : undefined;
  }

  /** Ends with nothing if plain decoding is the best on offer. */
  round(situation: RoundContext): DraftRound {
    return situation.treeSize === undefined
      ? this.sizedRound(situation)
      : this.fixedRound(situation, situation.treeSize);
  }

  /** How to grow the trees that may follow this draft while the target verifies it; undefined to wait for the verdict. */
  overlap(situation: RoundContext, draft: Draft): GrowthSettings | undefined {
    const { schedule = 'serial', treeSize, widths, costs } = situation;
    if (schedule === 'serial') return undefined;
    const forecast = this.bestForecast(
      treeSize === undefined ? situation : { ...situation, drafters: [draft.drafter] },
    );
    if (schedule === 'auto' && !forecast?.overlaps) return undefined;
    if (treeSize !== undefined) return { ...situation, drafter: draft.drafter, budget: { size: treeSize, widths } };
    const { drafter = draft.drafter, steadyRate: rate = 1 / costs.verifyMs[0]!, chance = 1 } = forecast ?? {};
    const verifyMs = roundCosts(costs);
    // The target does not wait for these passes.
    return {
      ...situation,
      drafter,
      budget: { size: verifyMs.length - 1, prices: { verifyMs, rate, passMs: 0, chance } },
    };
  }

  /**
   * Whether the next rounds are worth the target's wait. Undefined if they are; otherwise the repeat
   * that would make one so, or 0 if nothing would.
   */
  cue(situation: RoundContext): number | undefined {
    const { sequence, drafters, treeSize, costs } = situation;
    if (treeSize !== undefined || this.bestForecast(situation)) return undefined;
    const [plainMs, oneNodeMs = Infinity] = costs.verifyMs;
    const breakEven = (oneNodeMs + costs.channelMs) / plainMs! - 1;
    const cues = drafters.filter(({ cost }) => !cost).map((drafter) => drafter.cue?.(sequence, MARGIN * breakEven));
    if (cues.includes(undefined)) return undefined;
    return cues.length > 0 ? Math.min(...(cues as number[])) : 0;
  }

  /** How many rows of the target's pass a drafter's probes may take. With a fixed tree, costs play no part. */
  probeRows({ treeSize, costs: { verifyMs } }: RoundContext): number {
    if (treeSize !== undefined) return MAX_PROBE_TOKENS;
    const rowMs = (verifyMs.at(-1)! - verifyMs[0]!) / (verifyMs.length - 1);
    return Math.min(MAX_PROBE_TOKENS, (PROBE_SHARE * verifyMs[0]!) / Math.max(0, rowMs));
  }

  learn(situation: RoundContext, draft: Draft, committed: readonly number[]): void {
    this.record(draft.drafter, situation).observe(draft, committed);
  }

  /** The user has set the size, so costs play no part. Drafters are listed weakest first. */
  private *fixedRound(situation: RoundContext, size: number): DraftRound {
    for (const drafter of size > 0 ? situation.drafters.toReversed() : []) {
      const draft = yield* grow({ ...situation, drafter, budget: { size, widths: situation.widths } });
      if (draft.nodes.length > 0) return draft;
    }
    return undefined;
  }

  private *sizedRound(situation: RoundContext): DraftRound {
    const verifyMs = roundCosts(situation.costs);
    const forecast = this.bestForecast(situation);
    const rate = forecast?.steadyRate ?? 1 / situation.costs.verifyMs[0]!;
    const free: TreeBudget = { size: verifyMs.length - 1, prices: { verifyMs, rate, passMs: 0, chance: 1 } };
    let best: { draft?: Draft; rate: number } = { rate: 0 };
    for (const drafter of situation.drafters.filter(({ cost }) => !cost)) {
      const draft = yield* grow({ ...situation, drafter, budget: free });
      const { worth } = fastestSize(scoresOf(draft.nodes), verifyMs);
      if (worth > best.rate) best = { draft, rate: worth };
    }
    if (!forecast || SWITCH_MARGIN * forecast.rate <= best.rate) return best.draft && trimmed(best.draft, free);
    const { drafter, passMs, blockMs, chance, chainRate } = forecast;
    // A drafter whose passes are cheap can afford a wider tree than its best chain.
    const cheap = passMs < CHEAP_PASS * verifyMs[0]!;
    const size = cheap ? Math.max(forecast.size, verifyMs.length >> 1) : forecast.size;
    if (forecast.overlaps && !cheap) {
      // Its passes would be made anyway, in the rollouts. The forecast says how many to make before the target starts.
      const prices = { verifyMs: verifyMs.slice(0, size + 1), rate, passMs: 0, chance };
      return trimmed(yield* grow({ ...situation, drafter, budget: { size, prices } }), free);
    }
    const budget = { size, prices: { verifyMs, rate, passMs, blockMs, chance } };
    const draft = trimmed(yield* grow({ ...situation, drafter, budget }), free);
    return { ...draft, promised: chainRate * (verifyMs[draft.nodes.length]! + draft.passes * passMs + blockMs) };
  }

  /** Among the drafters that cost time, the one that promises most, if it beats plain decoding. */
  private bestForecast(situation: RoundContext): Forecast | undefined {
    const { sequence, drafters, costs, batch, incumbent, schedule = 'serial' } = situation;
    const remaining = sequence.maxLength - sequence.tokens.length;
    const verifyMs = roundCosts(costs);
    const forecasts = drafters.flatMap((drafter) => {
      const cost = drafter.cost?.(sequence, batch);
      if (!cost || cost.passMs === Infinity) return [];
      const { firstGuess: chance, overForecast } = this.record(drafter, situation);
      const { blockDepth = Infinity } = cost;
      const [passMs, blockMs] = blockDepth < Infinity ? [0, cost.passMs] : [cost.passMs, 0];
      const sizes = verifyMs.slice(0, Math.min(remaining, blockDepth + 1)).map((ms) => ms + blockMs);
      const later = blockDepth < Infinity ? MARGINAL_SHARE * chance : chance;
      const serial = fastestSize([chance, ...chainScores(chance, later, sizes.length - 2)], sizes, passMs);
      const mirror = fastestOverlap(chance, sizes, passMs);
      const overlaps = schedule === 'mirror' || (schedule === 'auto' && mirror.worth > OVERLAP_MARGIN * serial.worth);
      const { size, worth: chainRate } = overlaps ? mirror : serial;
      const steadyRate = chainRate * overForecast;
      const rate = 1 / (1 / steadyRate + cost.catchUpMs / remaining);
      const margin = drafter.follows && !incumbent ? FEATURES_MARGIN : MARGIN;
      return rate * costs.verifyMs[0]! > margin
        ? [{ drafter, size, passMs, blockMs, chance, rate, steadyRate, chainRate, overlaps }]
        : [];
    });
    const standing = ({ drafter, rate }: Forecast) => (drafter === incumbent ? SWITCH_MARGIN * rate : rate);
    return forecasts.sort((a, b) => standing(b) - standing(a))[0];
  }

  private record({ name, follows, firstGuess }: Drafter, { sequence, rule }: Omit<RoundContext, 'costs'>): TrackRecord {
    const key = `${isGreedy(sequence.sampling)} ${rule} ${name}`;
    if (!this.records.has(key)) this.records.set(key, new TrackRecord(firstGuess ?? follows?.firstGuess));
    return this.records.get(key)!;
  }
}
