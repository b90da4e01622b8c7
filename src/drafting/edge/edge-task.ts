import type { CandidateNode, Guess } from '../../decoding/candidate-tree.js';
import { MAX_PATIENCE_MS, TreePacker } from '../../decoding/packed-tree.js';
import { PathMap } from '../../decoding/path-map.js';
import { TREE_POLICIES } from '../../decoding/policies/index.js';
import { RunningMean } from '../../decoding/running-mean.js';
import type { VerifyCosts } from '../../decoding/tree-sizing.js';
import type { Constraint } from '../../grammar/matching/constraint.js';
import type { GrammarPool } from '../../grammar/matching/grammar-pool.js';
import type { TreeOptions } from '../../options/generation.js';
import { constraintOf } from '../../requests/sequence.js';
import type { Features, PackedTree } from '../../services/grpc/messages.js';
import type { DraftSequence } from '../draft-sequence.js';
import type { Drafter } from '../drafter.js';
import type { TrackRecord } from '../routing/track-record.js';
import { forecastWaiting, OneTree } from './one-tree.js';
import type { EdgePlan, EdgePlanContext, RunPass } from './plan.js';
import type { RoundTrips } from './round-trips.js';
import { MESSAGE_MS, RunAhead } from './run-ahead.js';

/**
 * Running ahead gains a speculator little, so the target is asked to wait for it if that is forecast to reach this many
 * times the plain rate.
 */
const WAITING_MARGIN = 1.25;
/** While the drafts do not pay for the messages, the target is asked to send one verdict for this many tokens. */
const IDLE_STRIDE = 8;
/** After this long with nothing to send, an empty tree keeps the link measured. */
const QUIET_MS = 1000;

export interface EdgeTaskSpec extends TreeOptions {
  readonly sequence: DraftSequence;
  readonly lockStep: boolean;
  /** The EBNF that the text must follow, if there is any. */
  readonly grammar?: string | undefined;
}

/** What one message from the server brings. */
export interface ServerUpdate {
  /** The tokens that have been committed since the last message. There may be none. */
  readonly tokens: readonly number[];
  readonly features?: Features | undefined;
  readonly verifyMs?: VerifyCosts | undefined;
  /** Set if the message could be used to time the link. */
  readonly roundTripMs?: number | undefined;
}

/** What all of a client's tasks share. */
export interface EdgeTaskContext {
  readonly drafter: Drafter;
  readonly trips: RoundTrips;
  readonly record: TrackRecord;
  readonly grammars: GrammarPool | undefined;
}

/** What each message asks of the target: how long to wait for a tree, and how many tokens to gather for a verdict. */
type Pacing = Pick<PackedTree, 'patienceMs' | 'stride'>;

const NO_PACING: Pacing = { patienceMs: 0, stride: 0 };

/** An edge client's drafting for one sequence. After each verdict it makes a new plan. It does no I/O. */
export class EdgeTask {
  private readonly sequence: DraftSequence & { readonly tokens: number[] };
  private readonly constraint: Constraint | undefined;
  private readonly packer = new TreePacker();
  /** The drafter's guesses for the paths that are still possible, which plans that run ahead reuse. */
  private readonly cachedGuesses = new PathMap<readonly Guess[]>();
  private verifyMs: VerifyCosts | undefined;
  private plan: EdgePlan | undefined;
  /** The `performance.now()` at which the last verdict came. */
  private verdictAt: number | undefined;
  /** When the last message was sent, and what it asked of the target. */
  private lastSent = { at: performance.now(), ...NO_PACING };
  /** The mean of the tokens that the latest run-ahead plans were expected to save. Each counts for at most 1. */
  private readonly savedTokens = new RunningMean(0.5, 0.25);
  private isDecodingAlone = false;

  constructor(
    private readonly spec: EdgeTaskSpec,
    private readonly context: EdgeTaskContext,
    private readonly send: (tree: PackedTree) => void,
  ) {
    const tokens = [...spec.sequence.tokens];
    this.constraint = constraintOf({ ...spec.sequence, grammar: spec.grammar }, tokens, context.grammars);
    this.sequence = { ...spec.sequence, tokens, constraint: this.constraint };
  }

  onUpdate({ tokens, features, verifyMs, roundTripMs }: ServerUpdate): void {
    const { drafter, trips } = this.context;
    if (roundTripMs !== undefined) trips.observe(roundTripMs);
    this.verifyMs = verifyMs ?? this.verifyMs;
    if (features) drafter.receive?.(this.sequence, features);
    if (tokens.length > 0) this.commit(tokens);
  }

  /** Runs at most one pass. It returns false if there is nothing to do until the server's next message. */
  async step(): Promise<boolean> {
    const { drafter } = this.context;
    const { sequence } = this;
    if (this.isDecodingAlone) return false;
    if (await drafter.catchUp?.(sequence)) return true;
    this.plan ??= this.newPlan();
    const runPass: RunPass = async ({ nodes, width }) =>
      (await drafter.expand([{ sequence, paths: nodes.map(({ path }) => path), width }]))[0] ?? [];
    return (await this.plan?.advance(runPass)) ?? false;
  }

  /** Adds the drafter's own next token, if it has one. From the first call on, the task sends no more drafts. */
  async decodeAlone(): Promise<number | undefined> {
    this.isDecodingAlone = true;
    await this.constraint?.settled();
    const token = await this.context.drafter.decodeAlone?.(this.sequence);
    // No target checks this token, and a drafter module may know nothing of grammars.
    if (token === undefined || (this.spec.grammar && !this.constraint?.allows([[token]])?.[0])) return undefined;
    this.sequence.tokens.push(token);
    return token;
  }

  release(): void {
    this.constraint?.release();
    this.context.drafter.release?.(this.sequence);
  }

  /** Adds a verdict's tokens, and learns from the plan that they bring to an end. */
  private commit(tokens: readonly number[]): void {
    const { drafter, record } = this.context;
    const { sequence, plan, cachedGuesses } = this;
    const from = sequence.tokens.length;
    sequence.tokens.push(...tokens);
    drafter.commit?.(sequence, from);
    if (plan?.tree) record.observe({ tree: plan.tree, forecastTokens: plan.forecastTokens }, tokens);
    if (plan?.savedTokens !== undefined) this.savedTokens.observe(Math.min(1, plan.savedTokens));
    // With the verdict's features a speculator guesses better than it did without.
    if (drafter.follows) cachedGuesses.clear();
    cachedGuesses.advance(tokens);
    this.packer.advance(tokens);
    this.plan = undefined;
    this.verdictAt = performance.now();
  }

  /**
   * Chooses between sending one tree and running ahead. There is no plan before the first verdict, or while a speculator
   * lacks the features of a committed token.
   */
  private newPlan(): EdgePlan | undefined {
    const { drafter, trips, record } = this.context;
    const { sequence, verifyMs, verdictAt, packer } = this;
    const { lockStep, treePolicy, treeSize } = this.spec;
    const passMs = drafter.cost?.(sequence, 1).passMs ?? 0;
    if (!verifyMs || verdictAt === undefined || (passMs === Infinity && drafter.follows)) return undefined;

    const known = { sequence, drafter, passMs, chance: record.firstGuess, verifyMs, trips, packer };
    const pacedBy = (pacing: Pacing): EdgePlanContext => ({
      ...known,
      send: (nodes, withChances) => this.sendNodes(nodes, withChances, pacing),
    });
    const policy = TREE_POLICIES[treePolicy];
    // A model whose context the text has outgrown has no more guesses.
    if (passMs === Infinity) return new OneTree(pacedBy(NO_PACING), policy, 0);
    if (treeSize !== 'auto') return new OneTree(pacedBy(NO_PACING), policy, treeSize);
    if (lockStep) return new OneTree(pacedBy(NO_PACING), policy, undefined);

    const plainMs = verifyMs[0]!;
    const { roundMs, rate } = forecastWaiting(known);
    if (drafter.follows && rate * record.rateOverForecast * plainMs > WAITING_MARGIN) {
      const patienceMs = Math.min(MAX_PATIENCE_MS, Math.ceil(roundMs[0]!));
      return new OneTree(pacedBy({ patienceMs, stride: 0 }), policy, undefined);
    }
    const pacing = { patienceMs: 0, stride: this.savedTokens.value * plainMs < 2 * MESSAGE_MS ? IDLE_STRIDE : 0 };
    this.announce(pacing);
    return new RunAhead(pacedBy(pacing), this.cachedGuesses, verdictAt);
  }

  /** Sends an empty tree if the target has another pacing, or if nothing has been sent for long. */
  private announce(pacing: Pacing): void {
    const { at, patienceMs, stride } = this.lastSent;
    const hasChanged = patienceMs !== pacing.patienceMs || stride !== pacing.stride;
    if (hasChanged || performance.now() - at > QUIET_MS) this.sendNodes([], false, pacing);
  }

  private sendNodes(nodes: readonly CandidateNode[], withChances: boolean, pacing: Pacing): void {
    this.lastSent = { at: performance.now(), ...pacing };
    this.send({ ...this.packer.pack(this.sequence.tokens.length, nodes, withChances), ...pacing });
  }
}
