import { isTreePolicy, TREE_POLICIES } from '../decoding/policies/index.js';
import { RunningMean } from '../decoding/running-mean.js';
import { MAX_TREE_NODES } from '../decoding/token-tree.js';
import { type Failure, failureOf, OutriderError } from '../errors.js';
import type { Engine, EngineStatus } from '../services/engine.js';
import type { DraftRequest, ExchangeRequest, ExchangeResponse } from '../services/grpc/messages.js';
import { checkSequence } from '../services/sequence.js';
import { Allowance } from './allowance.js';
import { DraftJob, type JobContext, type JobSpec } from './draft-job.js';
import type { Drafter } from './drafter.js';
import { Router } from './router.js';

/** The caller numbers each sequence with a handle, which is also its handle on the token channel. */
export type DraftInput =
  | { type: 'draft'; handle: number; request: Omit<DraftRequest, 'target'> }
  | { type: 'cancel'; handle: number }
  | { type: 'exchange'; message: ExchangeResponse };

export type DraftOutput =
  { type: 'exchange'; message: ExchangeRequest } | { type: 'ended'; handle: number; failure?: Failure };

/** Advances many sequences one pass at a time. It does no I/O, so any transport can carry its messages. */
export class DraftLoop implements Engine<DraftInput> {
  private readonly jobs = new Map<number, DraftJob>();
  /** The share of the other sequences that join a costly pass. Rounds differ in depth, and some sequences rest. */
  private readonly company = new RunningMean(0.5, 0.05);
  private readonly context: JobContext = {
    router: new Router(),
    allowance: new Allowance(),
    batch: () => this.jobs.size,
    sharing: () => 1 + (this.jobs.size - 1) * this.company.value,
  };

  /** List the drafters weakest first. */
  constructor(
    private readonly drafters: readonly Drafter[],
    private readonly send: (message: DraftOutput) => void,
  ) {}

  receive(input: DraftInput): void {
    const handle = input.type === 'exchange' ? input.message.handle : input.handle;
    try {
      if (input.type === 'draft') {
        const sendUp = (message: object) => this.send({ type: 'exchange', message: { ...message, handle } });
        this.jobs.set(handle, new DraftJob(this.specOf(input.request), this.context, sendUp));
      } else if (input.type === 'cancel') {
        this.abandon(handle);
      } else if (input.message.verdict) {
        this.jobs.get(handle)?.hear(input.message.verdict);
      } else if (input.message.features) {
        this.jobs.get(handle)?.receive(input.message.features);
      } else if (input.message.closed) {
        this.end(handle);
      }
    } catch (error) {
      this.abandon(handle, failureOf(error));
    }
  }

  /** Rounds that the target is waiting for come first, cheapest drafter first; then prompts. */
  async step(): Promise<number> {
    const jobs = [...this.jobs];
    const drafter = this.drafters.find((candidate) => jobs.some(([, { ask }]) => ask?.drafter === candidate));
    const served = drafter
      ? jobs.filter(([, { ask }]) => ask?.drafter === drafter)
      : jobs.filter(([, job]) => job.warming).slice(0, 1);
    const [first] = served.map(([, job]) => job);
    if (!first) return Infinity;
    try {
      if (drafter)
        await this.expand(
          drafter,
          served.map(([, job]) => job),
        );
      else if (!(await first.warming?.catchUp?.(first.sequence))) first.warming = undefined;
    } catch (error) {
      for (const [handle] of served) this.abandon(handle, failureOf(error));
    }
    return 0;
  }

  get occupancy(): string {
    return String(this.jobs.size);
  }

  status(): EngineStatus {
    const total = (field: 'weightBytes' | 'cacheBytes' | 'peakCacheBytes') =>
      this.drafters.reduce((sum, drafter) => sum + (drafter.usage?.()[field] ?? 0), 0);
    const drafters = this.drafters.map(({ name }) => name);
    return {
      drafters,
      weightBytes: total('weightBytes'),
      cacheBytes: total('cacheBytes'),
      peakCacheBytes: total('peakCacheBytes'),
      sequences: this.jobs.size,
      target: null,
    };
  }

  /** One pass: for a sequence that is behind if there is one, otherwise for every round. */
  private async expand(drafter: Drafter, jobs: readonly DraftJob[]): Promise<void> {
    const [start, passesBefore] = [performance.now(), drafter.usage?.().passMs ?? 0];
    const charge = (share: number) => {
      const passMs = (drafter.usage?.().passMs ?? 0) - passesBefore;
      for (const job of jobs) job.charge(passMs, Math.max(0, performance.now() - start - passMs), share);
    };
    for (const { sequence } of jobs) if (await drafter.catchUp?.(sequence)) return charge(0);

    const asks = jobs.map(({ ask }) => ask!);
    const guesses = await drafter.expand(
      asks.map(({ nodes, width }, index) => ({
        sequence: jobs[index]!.sequence,
        paths: nodes.map(({ path }) => path),
        width,
      })),
    );
    for (const [index, { tree, nodes }] of asks.entries()) {
      for (const [at, node] of nodes.entries()) tree.expand(node, guesses[index]?.[at] ?? []);
    }
    charge(1 / jobs.length);
    if (drafter.cost && this.jobs.size > 1) this.company.observe((jobs.length - 1) / (this.jobs.size - 1));
    for (const job of jobs) job.advance();
  }

  private specOf({ sequence, drafter, treePolicy, treeSize }: Omit<DraftRequest, 'target'>): JobSpec {
    const drafters = this.drafters.filter(({ name }) => drafter === 'auto' || drafter === name);
    if (drafters.length === 0 || !isTreePolicy(treePolicy) || (treeSize ?? 0) > MAX_TREE_NODES) {
      throw new OutriderError(
        'INVALID_ARGUMENT',
        `cannot draft with ${drafter}, policy ${treePolicy} and size ${treeSize}`,
      );
    }
    return { sequence: checkSequence(sequence), drafters, policy: TREE_POLICIES[treePolicy], treeSize };
  }

  /** The target may go on with the sequence, and must not wait for us. */
  private abandon(handle: number, failure?: Failure): void {
    const job = this.jobs.get(handle);
    job?.rest(job.sequence.maxLength);
    this.end(handle, failure);
  }

  private end(handle: number, failure?: Failure): void {
    const job = this.jobs.get(handle);
    this.jobs.delete(handle);
    job?.release();
    this.send({ type: 'ended', handle, failure });
  }
}
