// Chooses each round's drafter and tree by measured gain. Free drafters are simply asked. One that costs
// time is asked only if its record and the latency model promise more than what is already in hand.
import { type Candidate, CandidateTree, scoresOf } from '../decoding/candidate-tree.js';
import type { TreeBudget, TreePolicy } from '../decoding/policies/tree-policy.js';
import { withRetrievedPaths } from '../decoding/retrieval/retrieved-paths.js';
import { isGreedy } from '../decoding/sampler.js';
import { chainScores, fastestSize, mostProfitableSize } from '../decoding/tree-sizing.js';
import type { Costs } from '../services/grpc/messages.js';
import type { Drafter, DraftSequence } from './drafter.js';
import { TrackRecord } from './track-record.js';

/** A drafter that costs time must promise this many times the plain rate, since forecasts err. */
const MARGIN = 1.05;
const SIZED_WIDTH = 4;
const MAX_WIDTH = 16;
/** As a share of a plain round. */
const CHEAP_PASS = 1 / 8;
/** With more sequences at once, drafts seldom repay what their features cost the target. */
const MAX_FOLLOWED = 4;

/** What a round is planned from. */
export interface Situation {
  readonly sequence: DraftSequence;
  readonly drafters: readonly Drafter[];
  readonly policy: TreePolicy;
  /** Undefined to size the tree from the costs. */
  readonly treeSize: number | undefined;
  readonly costs: Costs;
  /** How many sequences share a drafter's pass, on average. */
  readonly batch: number;
}

/** One pass that a round needs. The round resumes once these nodes have been expanded. */
export interface Ask {
  readonly drafter: Drafter;
  readonly tree: CandidateTree;
  readonly nodes: readonly Candidate[];
  readonly width: number;
}

export interface Draft {
  readonly drafter: Drafter;
  readonly tree: CandidateTree;
  /** What to propose, best first. */
  readonly nodes: readonly Candidate[];
  readonly passes: number;
  /** The tokens that the round would commit at the rate that was forecast for a chain. */
  readonly promised?: number;
}

export type Round = Generator<Ask, Draft | undefined, void>;

interface Forecast {
  readonly drafter: Drafter;
  readonly size: number;
  readonly passMs: number;
  readonly chance: number;
  /** Tokens a millisecond, with the catching up spread over the tokens still to come. */
  readonly rate: number;
  /** The same once it has caught up. */
  readonly steadyRate: number;
  /** That, before its record corrected it. */
  readonly chainRate: number;
}

const roundCosts = ({ verifyMs, channelMs }: Costs) => verifyMs.map((ms) => ms + channelMs);

function* grow({ sequence, policy }: Situation, drafter: Drafter, budget: TreeBudget): Generator<Ask, Draft, void> {
  // The target adds a token of its own after the deepest node.
  const tree = new CandidateTree(sequence.maxLength - sequence.tokens.length - 1);
  const width = budget.prices ? SIZED_WIDTH : Math.min(budget.size, MAX_WIDTH);
  const growth = policy(tree, budget);
  for (let next = growth.next(), passes = 0; ; next = growth.next(), passes++) {
    if (next.done) {
      const retrieve = (path: readonly number[]) => drafter.retrieve?.(sequence, path);
      const size = budget.prices ? budget.prices.verifyMs.length - 1 : budget.size;
      const nodes = drafter.retrieve ? withRetrievedPaths(tree, next.value, size, retrieve) : next.value;
      return { drafter, tree, nodes, passes };
    }
    yield { drafter, tree, nodes: next.value, width };
  }
}

export class Router {
  private readonly records = new Map<string, TrackRecord>();

  /** The speculator whose features a new sequence should get, if any: the one that the best drafter needs. */
  followed({ sequence, drafters, treeSize, batch }: Omit<Situation, 'costs'>): string | undefined {
    if (batch > MAX_FOLLOWED && treeSize === undefined && drafters.length > 1) return undefined;
    const chance = (drafter: Drafter) => this.record(drafter, sequence).firstGuess;
    return drafters.filter(({ follows }) => follows).sort((a, b) => chance(b) - chance(a))[0]?.follows?.speculator;
  }

  /** The drafter that should read the prompt ahead of the first round, if any. */
  favourite(situation: Situation): Drafter | undefined {
    if (situation.treeSize === undefined) return this.bestForecast(situation)?.drafter;
    return situation.treeSize > 0 ? situation.drafters.at(-1) : undefined;
  }

  /** Ends with nothing if plain decoding is the best on offer. */
  round(situation: Situation): Round {
    return situation.treeSize === undefined
      ? this.sizedRound(situation)
      : this.fixedRound(situation, situation.treeSize);
  }

  /**
   * Whether the next rounds are worth the target's wait. Undefined if they are; otherwise the repeat
   * that would make one so, or 0 if nothing would.
   */
  cue(situation: Situation): number | undefined {
    const { sequence, drafters, treeSize, costs } = situation;
    if (treeSize !== undefined || this.bestForecast(situation)) return undefined;
    const [plainMs, oneNodeMs = Infinity] = costs.verifyMs;
    const breakEven = (oneNodeMs + costs.channelMs) / plainMs! - 1;
    const cues = drafters.filter(({ cost }) => !cost).map((drafter) => drafter.cue?.(sequence, MARGIN * breakEven));
    if (cues.includes(undefined)) return undefined;
    return cues.length > 0 ? Math.min(...(cues as number[])) : 0;
  }

  learn(sequence: DraftSequence, { drafter, tree, promised }: Draft, committed: readonly number[]): void {
    const record = this.record(drafter, sequence);
    if (promised !== undefined) record.observeRound(committed.length, promised);
    let node: Candidate | undefined = tree.root;
    for (const token of committed) {
      if (!node?.children?.[0]) return;
      record.observeGuess(node.children[0].path.at(-1) === token);
      node = node.children.find(({ path }) => path.at(-1) === token);
    }
  }

  /** The user has set the size, so costs play no part. Drafters are listed weakest first. */
  private *fixedRound(situation: Situation, size: number): Round {
    for (const drafter of size > 0 ? situation.drafters.toReversed() : []) {
      const draft = yield* grow(situation, drafter, { size });
      if (draft.nodes.length > 0) return draft;
    }
    return undefined;
  }

  private *sizedRound(situation: Situation): Round {
    const verifyMs = roundCosts(situation.costs);
    const forecast = this.bestForecast(situation);
    const rate = forecast?.steadyRate ?? 1 / situation.costs.verifyMs[0]!;
    let best: { draft?: Draft; rate: number } = { rate: 0 };
    for (const drafter of situation.drafters.filter(({ cost }) => !cost)) {
      const draft = yield* grow(situation, drafter, {
        size: verifyMs.length - 1,
        prices: { verifyMs, rate, passMs: 0, chance: 1 },
      });
      const { worth } = fastestSize(scoresOf(draft.nodes), verifyMs);
      if (worth > best.rate) best = { draft, rate: worth };
    }
    const trim = (draft: Draft) => {
      const { size } = mostProfitableSize(scoresOf(draft.nodes), verifyMs, rate);
      return { ...draft, nodes: draft.nodes.slice(0, size) };
    };
    if (!forecast || forecast.rate <= best.rate) return best.draft && trim(best.draft);
    const { drafter, passMs, chance, chainRate } = forecast;
    // A drafter whose passes are cheap can afford a wider tree than its best chain.
    const size = passMs < CHEAP_PASS * verifyMs[0]! ? Math.max(forecast.size, verifyMs.length >> 1) : forecast.size;
    const draft = trim(yield* grow(situation, drafter, { size, prices: { verifyMs, rate, passMs, chance } }));
    return { ...draft, promised: chainRate * (verifyMs[draft.nodes.length]! + draft.passes * passMs) };
  }

  /** Among the drafters that cost time, the one that promises most, if it beats plain decoding. */
  private bestForecast({ sequence, drafters, costs, batch }: Situation): Forecast | undefined {
    const remaining = sequence.maxLength - sequence.tokens.length;
    const verifyMs = roundCosts(costs);
    const forecasts = drafters.flatMap((drafter) => {
      const cost = drafter.cost?.(sequence, batch);
      if (!cost || cost.passMs === Infinity) return [];
      const { firstGuess: chance, overForecast } = this.record(drafter, sequence);
      const { size, worth: chainRate } = fastestSize(
        chainScores(1, chance, Math.min(remaining, verifyMs.length) - 1),
        verifyMs,
        cost.passMs,
      );
      const steadyRate = chainRate * overForecast;
      const rate = 1 / (1 / steadyRate + cost.catchUpMs / remaining);
      return rate * costs.verifyMs[0]! > MARGIN
        ? [{ drafter, size, passMs: cost.passMs, chance, rate, steadyRate, chainRate }]
        : [];
    });
    return forecasts.sort((a, b) => b.rate - a.rate)[0];
  }

  private record({ name, follows }: Drafter, { sampling }: DraftSequence): TrackRecord {
    const key = `${isGreedy(sampling)} ${name}`;
    if (!this.records.has(key)) this.records.set(key, new TrackRecord(follows?.firstGuess));
    return this.records.get(key)!;
  }
}
