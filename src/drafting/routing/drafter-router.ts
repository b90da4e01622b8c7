// Chooses each round's drafter and tree by measured gain. A free drafter, such as n-gram lookup, is asked in every
// round. A costed drafter, one with a `cost`, is asked only if its track record and the latency model forecast a higher
// rate than plain decoding and the free drafts would give.

import { scoresOf } from '../../decoding/candidate-tree.js';
import { fastestOverlap } from '../../decoding/mirror-latency.js';
import type { TreeBudget, TreePolicy } from '../../decoding/policies/tree-policy.js';
import { RunningMean } from '../../decoding/running-mean.js';
import { isGreedy } from '../../decoding/sampler.js';
import { MAX_PROBE_TOKENS } from '../../decoding/token-tree.js';
import { chainScores, fastestSize } from '../../decoding/tree-sizing.js';
import type { Costs } from '../../services/grpc/messages.js';
import type { DraftSequence } from '../draft-sequence.js';
import type { Drafter } from '../drafter.js';
import { type Draft, type DraftRound, type GrowthSettings, grow, trimmed } from '../round.js';
import { expectedFirstGuess, TrackRecord } from './track-record.js';

/** A costed drafter must be forecast to reach this many times the plain rate, since forecasts err. */
const MARGIN = 1.05;
/**
 * A speculator needs this larger margin to start on a sequence. Until it runs, the target's costs leave out what making
 * its features adds to a round.
 */
const FEATURES_MARGIN = 1.2;
/** Under the auto schedule, a drafter overlaps with the target if that is forecast to reach this many times its serial rate. */
const OVERLAP_MARGIN = 1.1;
/**
 * A sequence's drafter gives way only to one that is forecast to reach this many times its rate. Forecasts err, and a
 * drafter that sits a round out falls behind the text.
 */
const SWITCH_MARGIN = 1.2;
/** A block's later guesses do not know the earlier ones, and are right about this share as often as its first. */
const MARGINAL_SHARE = 0.7;
/** A drafter's pass counts as cheap if it takes less than this share of a plain round. */
const CHEAP_PASS = 1 / 8;
/** The share of a plain round that probes may add. The speculation budget stops them if the guesses do not repay it. */
const PROBE_SHARE = 0.3;
/** With more sequences at once than this, drafts seldom repay what their features cost the target. */
const MAX_BATCH_WITH_FEATURES = 4;

/** How fast the free drafters' usual gain is learnt, and the most that one round counts for, since long repeats are rare. */
const FREE_GAIN_RATE = 0.1;
const MAX_USUAL_GAIN = 3;
/** Free drafters that are far behind grow a whole tree in only one of this many rounds, which keeps their gain known. */
const FREE_TRIAL_ROUNDS = 8;

/** What a round is planned from. */
export interface RoundContext {
  readonly sequence: DraftSequence;
  /** The drafters that the request allows, weakest first. */
  readonly drafters: readonly Drafter[];
  readonly policy: TreePolicy;
  /** The number of nodes that the user fixed. If it is undefined, the tree is sized from the costs. */
  readonly treeSize: number | undefined;
  /** Set for a k-ary tree: how many children each node has, by depth. */
  readonly widths?: readonly number[] | undefined;
  /** The name of the acceptance rule. A drafter has a track record under each rule. */
  readonly rule?: string | undefined;
  /** `auto` is for a drafter with a device to itself, which uses the mirror schedule where that pays. */
  readonly schedule?: 'auto' | 'serial' | 'mirror' | undefined;
  /** The costed drafter that last drafted for the sequence. */
  readonly currentDrafter?: Drafter | undefined;
  /** What the target says that a round costs it. */
  readonly costs: Costs;
  /** How many sequences share a drafter's pass, on average. */
  readonly batch: number;
}

/** What a costed drafter is expected to achieve with its best chain. All rates are in tokens a millisecond. */
interface Forecast {
  readonly drafter: Drafter;
  /** The length of that chain. */
  readonly size: number;
  /** The time of the pass for each level of the tree. It is 0 for a block drafter. */
  readonly passMs: number;
  /** The time of a block drafter's one pass. It is 0 for other drafters. */
  readonly blockMs: number;
  /** How often the drafter's first guess is right. */
  readonly chance: number;
  /** The rate that the chance and the costs alone predict. */
  readonly chainRate: number;
  /** `chainRate`, corrected by how the drafter's rounds have compared with their forecasts. */
  readonly steadyRate: number;
  /** `steadyRate`, with the drafter's catching up spread over the tokens that are still to come. */
  readonly rate: number;
  /** Whether the forecast is for the mirror schedule. */
  readonly overlaps: boolean;
}

/** Returns the milliseconds of a round with 0, 1, 2, … nodes, counting the channel but not the drafter. */
const roundCosts = ({ verifyMs, channelMs }: Costs) => verifyMs.map((ms) => ms + channelMs);

/** Follows a drafter's best guess for as long as it is likelier than not. That is a quick way to find a long repeat. */
const surePath: TreePolicy = function* (tree, { size }) {
  for (let [best] = tree.frontier(size - 1); best && best.score > 0.5; [best] = tree.frontier(size - 1)) yield [best];
  return tree.ranked.slice(0, size);
};

/** Grows a tree with each free drafter, and returns the one that promises the most tokens a millisecond, with that rate. */
function* bestFreeDraft(context: RoundContext, budget: TreeBudget): DraftRound<{ draft?: Draft; rate: number }> {
  let best: { draft?: Draft; rate: number } = { rate: 0 };
  for (const drafter of context.drafters.filter(({ cost }) => !cost)) {
    const draft = yield* grow({ ...context, drafter, budget, isTrial: context.policy === surePath });
    // Any drafter would get the forced nodes, and the forecasts that this rate is compared with leave them out.
    const guessed = draft.nodes.filter(({ isForced }) => !isForced);
    const { worth } = fastestSize(scoresOf(guessed), budget.prices!.verifyMs);
    if (worth > best.rate) best = { draft, rate: worth };
  }
  return best;
}

export class DrafterRouter {
  /** The free drafters' usual rate as a multiple of plain decoding's, for each range of batch sizes. */
  private readonly freeGains = new Map<string, RunningMean>();
  private sizedRounds = 0;
  private readonly records = new Map<string, TrackRecord>();

  /** Returns the speculator whose features a new sequence should get, if any. It is the one that the best drafter needs. */
  chooseSpeculator(context: Omit<RoundContext, 'costs'>): string | undefined {
    const { drafters, treeSize, batch } = context;
    if (batch > MAX_BATCH_WITH_FEATURES && treeSize === undefined && drafters.length > 1) return undefined;
    const chance = (drafter: Drafter) => this.recordOf(drafter, context).firstGuess;
    return drafters.filter(({ follows }) => follows).sort((a, b) => chance(b) - chance(a))[0]?.follows?.speculator;
  }

  /** Returns the drafter that should read the prompt ahead of the first round, if any should. */
  choosePrefiller(context: RoundContext): Drafter | undefined {
    if (context.treeSize === undefined) return this.bestForecast(context)?.drafter;
    return context.treeSize > 0 ? context.drafters.at(-1) : undefined;
  }

  /** Starts a round. It ends with no draft if nothing beats plain decoding. */
  startRound(context: RoundContext): DraftRound {
    return context.treeSize === undefined ? this.sizedRound(context) : this.fixedRound(context, context.treeSize);
  }

  /**
   * Says how to grow the trees that may follow this draft, while the target verifies it. It returns undefined if the
   * drafter should wait for the verdict.
   */
  planRollouts(context: RoundContext, draft: Draft): GrowthSettings | undefined {
    const { schedule = 'serial', treeSize, widths, costs } = context;
    if (schedule === 'serial') return undefined;
    const forecast = this.bestForecast(treeSize === undefined ? context : { ...context, drafters: [draft.drafter] });
    if (schedule === 'auto' && !forecast?.overlaps) return undefined;
    if (treeSize !== undefined) return { ...context, drafter: draft.drafter, budget: { size: treeSize, widths } };
    const { drafter = draft.drafter, steadyRate: rate = 1 / costs.verifyMs[0]!, chance = 1 } = forecast ?? {};
    const verifyMs = roundCosts(costs);
    // The target does not wait for these passes, so a slow drafter's count as free. A quick one has time for several
    // branches, and does better to stop each where a serial round would.
    const isCheap = forecast !== undefined && forecast.passMs < CHEAP_PASS * verifyMs[0]!;
    const prices = { verifyMs, rate, passMs: isCheap ? forecast.passMs : 0, chance };
    return { ...context, drafter, budget: { size: verifyMs.length - 1, prices } };
  }

  /**
   * Decides whether the drafter should rest. It returns undefined if the next rounds are worth the target's wait.
   * Otherwise it returns the rest's cue: how many tokens the text's ending must repeat to make a round worth it, or 0 if
   * no repeat would.
   */
  restCue(context: RoundContext): number | undefined {
    const { sequence, drafters, treeSize, costs } = context;
    if (treeSize !== undefined || this.bestForecast(context)) return undefined;
    const [plainMs, oneNodeMs = Infinity] = costs.verifyMs;
    const breakEvenChance = (oneNodeMs + costs.channelMs) / plainMs! - 1;
    // Forced text is nearly certain, and needs no repeat.
    if (sequence.constraint && MARGIN * breakEvenChance < 1) return undefined;
    const free = drafters.filter(({ cost }) => !cost);
    const cues = free.map((drafter) => drafter.cue?.(sequence, MARGIN * breakEvenChance));
    if (cues.includes(undefined)) return undefined;
    return cues.length > 0 ? Math.min(...(cues as number[])) : 0;
  }

  /** Returns how many rows of the target's pass a drafter's probes may take. With a fixed tree, costs play no part. */
  probeRows({ treeSize, costs: { verifyMs } }: RoundContext): number {
    if (treeSize !== undefined) return MAX_PROBE_TOKENS;
    const rowMs = (verifyMs.at(-1)! - verifyMs[0]!) / (verifyMs.length - 1);
    return Math.min(MAX_PROBE_TOKENS, (PROBE_SHARE * verifyMs[0]!) / Math.max(0, rowMs));
  }

  /** Adds a draft and its verdict to the drafter's track record. */
  learn(context: RoundContext, draft: Draft, committed: readonly number[]): void {
    this.recordOf(draft.drafter, context).observe(draft, committed);
  }

  /** The user has fixed the tree's size, so costs play no part. The strongest drafter that has a guess makes the draft. */
  private *fixedRound(context: RoundContext, size: number): DraftRound {
    for (const drafter of size > 0 ? context.drafters.toReversed() : []) {
      const draft = yield* grow({ ...context, drafter, budget: { size, widths: context.widths } });
      if (draft.nodes.length > 0) return draft;
    }
    return undefined;
  }

  /** Asks the free drafters first, and then the best costed drafter, unless a free draft already beats its forecast. */
  private *sizedRound(context: RoundContext): DraftRound {
    const verifyMs = roundCosts(context.costs);
    const plainRate = 1 / context.costs.verifyMs[0]!;
    const freeGain = this.freeGainOf(context);
    const freeRate = plainRate * freeGain.value;
    const best = this.bestForecast(context);
    // A drafter that has yet to read the prompt must beat the free drafters' usual round, and not only this one.
    const forecast = best && (context.currentDrafter || best.rate > freeRate) ? best : undefined;
    const rate = Math.max(forecast?.steadyRate ?? 0, freeRate);
    const verifyOnly: TreeBudget = { size: verifyMs.length - 1, prices: { verifyMs, rate, passMs: 0, chance: 1 } };
    const isDue = this.sizedRounds++ % FREE_TRIAL_ROUNDS === 0;
    const isOutclassed = !isDue && forecast !== undefined && forecast.rate > SWITCH_MARGIN * freeRate;
    let free = yield* bestFreeDraft(isOutclassed ? { ...context, policy: surePath } : context, verifyOnly);
    if (forecast && forecast.rate > free.rate && isOutclassed)
      return yield* this.costedRound(context, forecast, verifyOnly);
    if (isOutclassed) free = yield* bestFreeDraft(context, verifyOnly);
    else freeGain.observe(Math.max(1, Math.min(MAX_USUAL_GAIN, free.rate / plainRate)));
    const margin = forecast?.drafter === context.currentDrafter ? SWITCH_MARGIN : 1;
    if (!forecast || margin * forecast.rate <= free.rate) return free.draft && trimmed(free.draft, verifyOnly);
    return yield* this.costedRound(context, forecast, verifyOnly);
  }

  /** Drafts with the forecast's drafter. Once its passes are spent, the tree is trimmed by the `verifyOnly` budget. */
  private *costedRound(context: RoundContext, forecast: Forecast, verifyOnly: TreeBudget): DraftRound<Draft> {
    const { drafter, passMs, blockMs, chance, chainRate, steadyRate: rate } = forecast;
    const verifyMs = roundCosts(context.costs);
    // A drafter whose passes are cheap can afford a wider tree than its best chain.
    const isCheap = passMs < CHEAP_PASS * verifyMs[0]!;
    const size = isCheap ? Math.max(forecast.size, verifyMs.length >> 1) : forecast.size;
    if (forecast.overlaps && !isCheap) {
      // Its passes would be made anyway, in the rollouts. The forecast says how many to make before the target starts.
      const prices = { verifyMs: verifyMs.slice(0, size + 1), rate, passMs: 0, chance };
      return trimmed(yield* grow({ ...context, drafter, budget: { size, prices } }), verifyOnly);
    }
    const budget = { size, prices: { verifyMs, rate, passMs, blockMs, chance } };
    const draft = trimmed(yield* grow({ ...context, drafter, budget }), verifyOnly);
    const roundMs = verifyMs[draft.nodes.length]! + draft.passes * passMs + blockMs;
    // Forced text would make the drafter seem to beat its forecast, in texts that have none too.
    return context.sequence.constraint ? draft : { ...draft, forecastTokens: chainRate * roundMs };
  }

  /** Returns the best forecast among the costed drafters, if any of them beats plain decoding by its margin. */
  private bestForecast(context: RoundContext): Forecast | undefined {
    const beatsPlain = ({ drafter, rate }: Forecast) =>
      rate * context.costs.verifyMs[0]! > (drafter.follows && !context.currentDrafter ? FEATURES_MARGIN : MARGIN);
    const rankedRate = ({ drafter, rate }: Forecast) =>
      drafter === context.currentDrafter ? SWITCH_MARGIN * rate : rate;
    const forecasts = context.drafters.flatMap((drafter) => this.forecast(drafter, context) ?? []);
    return forecasts.filter(beatsPlain).sort((a, b) => rankedRate(b) - rankedRate(a))[0];
  }

  /** There is no forecast for a free drafter, or for one that can do nothing for the sequence. */
  private forecast(drafter: Drafter, context: RoundContext): Forecast | undefined {
    const { sequence, costs, batch, schedule = 'serial' } = context;
    const cost = drafter.cost?.(sequence, batch);
    if (!cost || cost.passMs === Infinity) return undefined;
    const { firstGuess: chance, rateOverForecast } = this.recordOf(drafter, context);
    const { blockDepth = Infinity } = cost;
    const isBlock = blockDepth < Infinity;
    const passMs = isBlock ? 0 : cost.passMs;
    const blockMs = isBlock ? cost.passMs : 0;
    const laterChance = isBlock ? MARGINAL_SHARE * chance : chance;
    const remaining = sequence.maxLength - sequence.tokens.length;
    const roundMs = roundCosts(costs)
      .slice(0, Math.min(remaining, blockDepth + 1))
      .map((ms) => ms + blockMs);

    const serial = fastestSize([chance, ...chainScores(chance, laterChance, roundMs.length - 2)], roundMs, passMs);
    const mirror = fastestOverlap(chance, roundMs, passMs);
    const overlaps = schedule === 'mirror' || (schedule === 'auto' && mirror.worth > OVERLAP_MARGIN * serial.worth);
    const { size, worth: chainRate } = overlaps ? mirror : serial;
    const steadyRate = chainRate * rateOverForecast;
    const rate = 1 / (1 / steadyRate + cost.catchUpMs / remaining);
    return { drafter, size, passMs, blockMs, chance, rate, steadyRate, chainRate, overlaps };
  }

  private freeGainOf({ batch, drafters }: RoundContext): RunningMean {
    const key = `${Math.round(Math.log2(batch))} ${drafters.find(({ cost }) => !cost)?.name}`;
    if (!this.freeGains.has(key)) this.freeGains.set(key, new RunningMean(1, FREE_GAIN_RATE));
    return this.freeGains.get(key)!;
  }

  private recordOf(drafter: Drafter, { sequence, rule }: Omit<RoundContext, 'costs'>): TrackRecord {
    const key = `${isGreedy(sequence.sampling)} ${rule} ${drafter.name}`;
    if (!this.records.has(key)) this.records.set(key, new TrackRecord(expectedFirstGuess(drafter)));
    return this.records.get(key)!;
  }
}
