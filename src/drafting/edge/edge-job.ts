import type { CandidateNode, Guess } from '../../decoding/candidate-tree.js';
import { MAX_PATIENCE_MS, TreePacker } from '../../decoding/packed-tree.js';
import { PathMap } from '../../decoding/path-map.js';
import { TREE_POLICIES } from '../../decoding/policies/index.js';
import { RunningMean } from '../../decoding/running-mean.js';
import type { VerifyCosts } from '../../decoding/tree-sizing.js';
import type { TreeOptions } from '../../options/generation.js';
import type { Features, PackedTree } from '../../services/grpc/messages.js';
import type { DraftSequence } from '../draft-sequence.js';
import type { Drafter } from '../drafter.js';
import type { TrackRecord } from '../routing/track-record.js';
import { OneTree, waitingRound } from './one-tree.js';
import type { EdgePlan, EdgePlanContext } from './plan.js';
import type { RoundTrips } from './round-trips.js';
import { MESSAGE_MS, RunAhead } from './run-ahead.js';

/** Running ahead gains a speculator little, so the target is asked to wait if that promises this many times its plain rate. */
const WAITING_MARGIN = 1.25;
/** While drafts do not pay for the messages, the target sends a verdict only for this many tokens. */
const IDLE_STRIDE = 8;
/** After this long with nothing to send, an empty tree keeps the link measured. */
const QUIET_MS = 1000;

export interface EdgeJobSpec extends TreeOptions {
  readonly sequence: DraftSequence;
  readonly lockStep: boolean;
}

/** What one message from the server brings. */
export interface ServerUpdate {
  readonly tokens: readonly number[];
  readonly features?: Features | undefined;
  readonly verifyMs?: VerifyCosts | undefined;
  readonly roundTripMs?: number | undefined;
}

/** What all of a client's jobs share. */
export interface EdgeJobContext {
  readonly drafter: Drafter;
  readonly trips: RoundTrips;
  readonly record: TrackRecord;
}

/** An edge client's drafting for one sequence. It does no I/O. */
export class EdgeJob {
  private readonly sequence: DraftSequence & { readonly tokens: number[] };
  private readonly packer = new TreePacker();
  private readonly answers = new PathMap<readonly Guess[]>();
  private verifyMs: VerifyCosts | undefined;
  private plan: EdgePlan | undefined;
  private heardAt: number | undefined;
  private sent = { at: performance.now(), patienceMs: 0, stride: 0 };
  /** Of the latest plans that ran ahead. */
  private readonly worth = new RunningMean(0.5, 0.25);
  private alone = false;

  constructor(
    private readonly spec: EdgeJobSpec,
    private readonly context: EdgeJobContext,
    private readonly send: (tree: PackedTree) => void,
  ) {
    this.sequence = { ...spec.sequence, tokens: [...spec.sequence.tokens] };
  }

  hear({ tokens, features, verifyMs, roundTripMs }: ServerUpdate): void {
    const { drafter, trips, record } = this.context;
    const { sequence, plan, answers } = this;
    if (roundTripMs !== undefined) trips.observe(roundTripMs);
    this.verifyMs = verifyMs ?? this.verifyMs;
    if (features) drafter.receive?.(sequence, features);
    if (tokens.length === 0) return;
    const from = sequence.tokens.length;
    sequence.tokens.push(...tokens);
    drafter.commit?.(sequence, from);
    if (plan?.tree) record.observe({ tree: plan.tree, promised: plan.promised }, tokens);
    if (plan?.worth !== undefined) this.worth.observe(Math.min(1, plan.worth));
    // With the verdict's features a speculator guesses better than it did without.
    if (drafter.follows) answers.clear();
    answers.advance(tokens);
    this.packer.advance(tokens);
    this.plan = undefined;
    this.heardAt = performance.now();
  }

  /** Does at most one pass, and returns false if it has nothing to do until there is news. */
  async step(): Promise<boolean> {
    const { drafter } = this.context;
    const { sequence } = this;
    if (this.alone) return false;
    if (await drafter.catchUp?.(sequence)) return true;
    this.plan ??= this.newPlan();
    const expand: Parameters<EdgePlan['advance']>[0] = async ({ nodes, width }) =>
      (await drafter.expand([{ sequence, paths: nodes.map(({ path }) => path), width }]))[0] ?? [];
    return (await this.plan?.advance(expand)) ?? false;
  }

  /** Adds the drafter's own next token, if it has one. It drafts no more after that. */
  async decodeAlone(): Promise<number | undefined> {
    this.alone = true;
    const token = await this.context.drafter.decodeAlone?.(this.sequence);
    if (token !== undefined) this.sequence.tokens.push(token);
    return token;
  }

  release(): void {
    this.context.drafter.release?.(this.sequence);
  }

  /** Undefined until the target has spoken, and a speculator has the features of all that it said. */
  private newPlan(): EdgePlan | undefined {
    const { drafter, trips, record } = this.context;
    const { sequence, verifyMs, heardAt, packer } = this;
    const { lockStep, treePolicy, treeSize } = this.spec;
    const passMs = drafter.cost?.(sequence, 1).passMs ?? 0;
    if (!verifyMs || heardAt === undefined || (passMs === Infinity && drafter.follows)) return undefined;

    const asked = { patienceMs: 0, stride: 0 };
    const send = (nodes: readonly CandidateNode[], withChances: boolean) => {
      this.sent = { at: performance.now(), ...asked };
      this.send({ ...packer.pack(sequence.tokens.length, nodes, withChances), ...asked });
    };
    const context: EdgePlanContext = {
      sequence,
      drafter,
      passMs,
      chance: record.firstGuess,
      verifyMs,
      trips,
      packer,
      send,
    };
    const policy = TREE_POLICIES[treePolicy];
    // A model whose context the text has outgrown has no more to say.
    const size = passMs === Infinity ? 0 : treeSize === 'auto' ? undefined : treeSize;
    if (lockStep || size !== undefined) return new OneTree(context, policy, size);

    const { roundMs, rate } = waitingRound(context);
    if (drafter.follows && rate * record.overForecast * verifyMs[0]! > WAITING_MARGIN) {
      asked.patienceMs = Math.min(MAX_PATIENCE_MS, Math.ceil(roundMs[0]!));
      return new OneTree(context, policy, undefined);
    }
    if (this.worth.value * verifyMs[0]! < 2 * MESSAGE_MS) asked.stride = IDLE_STRIDE;
    const { at, patienceMs, stride } = this.sent;
    if (patienceMs > 0 || stride !== asked.stride || performance.now() - at > QUIET_MS) send([], false);
    return new RunAhead(context, this.answers, heardAt);
  }
}
