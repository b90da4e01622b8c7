// Chooses each round's drafter and tree by measured gain. Free drafters are simply asked. One that costs
// time is asked only if its record and the latency model promise more than what is already in hand.
import { type Candidate, CandidateTree } from '../decoding/candidate-tree.js';
import type { TreeBudget, TreePolicy } from '../decoding/policies/tree-policy.js';
import { RunningMean } from '../decoding/running-mean.js';
import { isGreedy } from '../decoding/sampler.js';
import { chainScores, fastestSize, mostProfitableSize } from '../decoding/tree-sizing.js';
import type { Costs } from '../services/grpc/messages.js';
import type { Drafter, DraftSequence } from './drafter.js';

/** A drafter that costs time must promise this many times the plain rate, since forecasts err. */
const MARGIN = 1.05;
const SIZED_WIDTH = 4;
const MAX_WIDTH = 16;

/** What a round is planned from. */
export interface Situation {
  readonly sequence: DraftSequence;
  readonly drafters: readonly Drafter[];
  readonly policy: TreePolicy;
  /** Undefined to size the tree from the costs. */
  readonly treeSize: number | undefined;
  readonly costs: Costs;
  /** How many sequences share the drafters' passes. */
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
}

const scoresOf = (nodes: readonly Candidate[]) => nodes.map((node) => node.score);
const roundCosts = ({ verifyMs, channelMs }: Costs) => verifyMs.map((ms) => ms + channelMs);

function* grow({ sequence, policy }: Situation, drafter: Drafter, budget: TreeBudget): Generator<Ask, Draft, void> {
  // The target adds a token of its own after the deepest node.
  const tree = new CandidateTree(sequence.maxLength - sequence.tokens.length - 1);
  const width = budget.prices ? SIZED_WIDTH : Math.min(budget.size, MAX_WIDTH);
  const growth = policy(tree, budget);
  for (let next = growth.next(); ; next = growth.next()) {
    if (next.done) return { drafter, tree, nodes: next.value };
    yield { drafter, tree, nodes: next.value, width };
  }
}

export class Router {
  private readonly records = new Map<string, RunningMean>();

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

  /** Updates the drafter's record: how often its first guess is the target's token. */
  learn({ sampling }: DraftSequence, { drafter, tree }: Draft, committed: readonly number[]): void {
    let node: Candidate | undefined = tree.root;
    for (const token of committed) {
      if (!node?.children?.[0]) return;
      this.record(drafter, isGreedy(sampling)).observe(node.children[0].path.at(-1) === token ? 1 : 0);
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
    let { draft } = best;
    if (forecast && forecast.rate > best.rate) {
      const { drafter, size, passMs, chance } = forecast;
      draft = yield* grow(situation, drafter, { size, prices: { verifyMs, rate, passMs, chance } });
    }
    return (
      draft && { ...draft, nodes: draft.nodes.slice(0, mostProfitableSize(scoresOf(draft.nodes), verifyMs, rate).size) }
    );
  }

  /** Among the drafters that cost time, the one that promises most, if it beats plain decoding. */
  private bestForecast({ sequence, drafters, costs, batch }: Situation): Forecast | undefined {
    const remaining = sequence.maxLength - sequence.tokens.length;
    const verifyMs = roundCosts(costs);
    const forecasts = drafters.flatMap((drafter) => {
      const cost = drafter.cost?.(sequence, batch);
      if (!cost || cost.passMs === Infinity) return [];
      const chance = this.record(drafter, isGreedy(sequence.sampling)).value;
      const { size, worth } = fastestSize(
        chainScores(1, chance, Math.min(remaining, verifyMs.length) - 1),
        verifyMs,
        cost.passMs,
      );
      const rate = 1 / (1 / worth + cost.catchUpMs / remaining);
      return rate * costs.verifyMs[0]! > MARGIN
        ? [{ drafter, size, passMs: cost.passMs, chance, rate, steadyRate: worth }]
        : [];
    });
    return forecasts.sort((a, b) => b.rate - a.rate)[0];
  }

  /** It starts hopeful, so that every drafter that could pay gets tried. */
  private record({ name }: Drafter, greedy: boolean): RunningMean {
    const key = `${greedy} ${name}`;
    if (!this.records.has(key)) this.records.set(key, new RunningMean(0.9, 0.015));
    return this.records.get(key)!;
  }
}
