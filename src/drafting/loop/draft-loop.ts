import { ExitBlend } from '../../decoding/early-exit.js';
import { isTreePolicy, TREE_POLICIES } from '../../decoding/policies/index.js';
import { kAry, nodesOf } from '../../decoding/policies/k-ary.js';
import { RunningMean } from '../../decoding/running-mean.js';
import { MAX_TREE_NODES } from '../../decoding/token-tree.js';
import { type Failure, failureOf, OutriderError } from '../../errors.js';
import { checkSequence } from '../../requests/sequence.js';
import type { DraftRequest, ExchangeRequest, ExchangeResponse } from '../../services/grpc/messages.js';
import type { LoopHost, LoopStatus, WorkerLoop } from '../../worker/worker-loop.js';
import type { Drafter } from '../drafter.js';
import type { PassRequest } from '../round.js';
import { DrafterRouter } from '../routing/drafter-router.js';
import { BudgetsByBatch } from '../routing/speculation-budget.js';
import { type BeamContext, BeamJob } from './beam-job.js';
import { BeamPlanner } from './beam-planner.js';
import { type DeferredDrafter, DrafterSet } from './drafter-set.js';
import { needsDraws } from './drawing.js';
import type { SequenceJob } from './sequence-job.js';
import { type JobContext, type JobSpec, TextJob } from './text-job.js';

export interface ScheduleSpec extends Pick<JobSpec, 'guide' | 'kappa'> {
  /** For requests that name none. */
  readonly schedule: 'auto' | 'serial' | 'mirror';
  /** Whether it would take time from a target on this machine. If so, `auto` takes turns with such a one. */
  readonly competes: boolean;
}

const SERIAL: ScheduleSpec = { schedule: 'serial', guide: 'drafter', kappa: 0, competes: true };

interface StartDrafting {
  type: 'draft';
  handle: number;
  request: Omit<DraftRequest, 'target'>;
  /** Whether the target is on another machine. */
  remote?: boolean;
}

/** The caller numbers each sequence with a handle, which is also its handle on the token channel. */
export type DraftInput =
  StartDrafting | { type: 'cancel'; handle: number } | { type: 'exchange'; message: ExchangeResponse };

export type DraftOutput =
  { type: 'exchange'; message: ExchangeRequest } | { type: 'ended'; handle: number; failure?: Failure };

interface Served {
  readonly handle: number;
  readonly job: SequenceJob;
  readonly ask: PassRequest;
}

/** Advances many sequences one pass at a time. It does no I/O, so any transport can carry its messages. */
export class DraftLoop implements WorkerLoop<DraftInput> {
  private readonly drafters: DrafterSet;
  private readonly jobs = new Map<number, SequenceJob>();
  /** The requests, by handle, that name a drafter which has yet to be loaded. */
  private readonly awaitingLoad = new Map<number, StartDrafting>();
  /** The share of the other sequences that join a costly pass. Rounds differ in depth, and some sequences rest. */
  private readonly company = new RunningMean(0.5, 0.05);
  private readonly blends = new Map<Drafter, ExitBlend>();
  private readonly planners = new Map<string, BeamPlanner>();
  /** Whether a proposal may still be waiting for a core to send it. */
  private unsent = false;
  private readonly context: JobContext & BeamContext = {
    router: new DrafterRouter(),
    allowances: new BudgetsByBatch(),
    blendOf: (drafter) => this.blends.get(drafter) ?? this.blends.set(drafter, new ExitBlend()).get(drafter)!,
    plannerOf: (drafter, ...widths) => {
      const key = `${widths} ${drafter.name}`;
      return this.planners.get(key) ?? this.planners.set(key, new BeamPlanner(drafter, ...widths)).get(key)!;
    },
    batch: () => this.jobs.size,
    sharing: () => 1 + (this.jobs.size - 1) * this.company.value,
  };

  /** The drafters are listed weakest first. */
  constructor(
    drafters: readonly (Drafter | DeferredDrafter)[],
    private readonly send: (message: DraftOutput) => void,
    private readonly overlap = SERIAL,
    private readonly host: Omit<LoopHost, 'fail'> = { flush() {} },
  ) {
    this.drafters = new DrafterSet(drafters);
  }

  receive(input: DraftInput): void {
    const handle = input.type === 'exchange' ? input.message.handle : input.handle;
    try {
      if (input.type === 'draft') {
        if (this.drafters.needsLoading(input.request.drafter)) this.awaitingLoad.set(handle, input);
        else this.start(input);
      } else if (input.type === 'cancel') {
        this.abandon(handle);
      } else if (input.message.verdict) {
        this.jobs.get(handle)?.hear(input.message.verdict);
      } else if (input.message.verifying) {
        this.jobs.get(handle)?.watch?.(input.message.verifying);
      } else if (input.message.features) {
        this.jobs.get(handle)?.features.receive(input.message.features);
      } else if (input.message.closed) {
        this.end(handle);
      }
    } catch (error) {
      this.abandon(handle, failureOf(error));
    }
  }

  /** Rounds that the target is waiting for come first, cheapest drafter first; then prompts; then rollouts. */
  async step(): Promise<number> {
    await this.startAwaitingLoad();
    const jobs = [...this.jobs].map(([handle, job]) => ({ handle, job }));
    const urgent = this.asking(jobs, ({ ask }) => ask);
    const warming = urgent.length === 0 ? jobs.find(({ job }) => job.warming) : undefined;
    const served = urgent.length > 0 || warming ? urgent : this.asking(jobs, ({ rollouts }) => rollouts?.ask);
    try {
      if (warming) {
        const [{ job }, start] = [warming, performance.now()];
        if (await job.warming?.catchUp?.(job.sequence)) job.recorder?.add('prefill', start);
        else job.warming = undefined;
      } else if (served.length > 0) {
        if (served !== urgent && this.unsent) this.host.flush();
        this.unsent = false;
        await this.expand(served, served === urgent ? 'draft' : 'rollout');
      }
    } catch (error) {
      for (const { handle } of warming ? [warming] : served) this.abandon(handle, failureOf(error));
    }
    return warming || served.length > 0 ? 0 : Infinity;
  }

  get occupancy(): string {
    return String(this.jobs.size);
  }

  status(): LoopStatus {
    const total = (field: 'weightBytes' | 'cacheBytes' | 'peakCacheBytes') =>
      this.drafters.loaded.reduce((sum, drafter) => sum + (drafter.usage?.()[field] ?? 0), 0);
    return {
      drafters: this.drafters.names,
      weightBytes: total('weightBytes'),
      cacheBytes: total('cacheBytes'),
      peakCacheBytes: total('peakCacheBytes'),
      sequences: this.jobs.size,
      target: null,
      shards: this.drafters.loaded.flatMap((drafter) => drafter.usage?.().shards ?? []),
      timeline: (this.jobs.size === 0 && this.host.recorder?.latest()) || [],
    };
  }

  private start({ handle, request, remote }: StartDrafting): void {
    const sendUp = (message: object) => {
      this.unsent = true;
      this.send({ type: 'exchange', message: { ...message, handle } });
    };
    const spec = this.specOf(request, remote);
    const job = spec.sequence.beamSearch
      ? new BeamJob(spec.sequence, spec.drafters, this.context, sendUp)
      : new TextJob(spec, this.context, sendUp);
    this.jobs.set(handle, job);
  }

  /** Loads the drafters that requests are waiting for, and starts those requests. One that cannot be loaded fails its own. */
  private async startAwaitingLoad(): Promise<void> {
    for (const [handle, input] of this.awaitingLoad) {
      this.awaitingLoad.delete(handle);
      try {
        await this.drafters.load(input.request.drafter);
        this.start(input);
      } catch (error) {
        this.abandon(handle, failureOf(error));
      }
    }
  }

  /** The jobs that ask for the cheapest drafter that any does. */
  private asking(jobs: readonly Omit<Served, 'ask'>[], askOf: (job: SequenceJob) => PassRequest | undefined): Served[] {
    const asks = jobs.flatMap((each) => (askOf(each.job) ? [{ ...each, ask: askOf(each.job)! }] : []));
    const drafter = this.drafters.loaded.find((candidate) => asks.some(({ ask }) => ask.drafter === candidate));
    return asks.filter(({ ask }) => ask.drafter === drafter);
  }

  /** One pass: for a sequence that is behind if there is one, otherwise for every ask. */
  private async expand(served: readonly Served[], kind: string): Promise<void> {
    const { drafter } = served[0]!.ask;
    const [start, passesBefore] = [performance.now(), drafter.usage?.().passMs ?? 0];
    const charge = (share: number) => {
      const passMs = (drafter.usage?.().passMs ?? 0) - passesBefore;
      for (const { job } of served) job.charge(passMs, Math.max(0, performance.now() - start - passMs), share);
      for (const { job } of served) job.recorder?.add(kind, start);
      if (passMs > 0) this.host.recorder?.add(kind, start);
    };
    for (const { job } of served) if (await drafter.catchUp?.(job.sequence)) return charge(0);

    const guesses = await drafter.expand(
      served.map(({ job, ask }) => ({
        sequence: job.sequence,
        paths: ask.nodes.map(({ path }) => path),
        width: ask.width,
      })),
    );
    charge(1 / served.length);
    if (drafter.cost && this.jobs.size > 1) this.company.observe((served.length - 1) / (this.jobs.size - 1));
    for (const [index, { job, ask }] of served.entries()) job.answer(ask, guesses[index] ?? []);
  }

  private specOf(request: Omit<DraftRequest, 'target'>, remote = false): JobSpec {
    const { drafter, treePolicy, candidates } = request;
    const widths = candidates?.length ? candidates : undefined;
    const treeSize = widths ? nodesOf(widths) : request.treeSize;
    const drafters = this.drafters.forRequest(drafter);
    if (drafters.length === 0 || !isTreePolicy(treePolicy) || (treeSize ?? 0) > MAX_TREE_NODES) {
      throw new OutriderError(
        'INVALID_ARGUMENT',
        `cannot draft with ${drafter}, policy ${treePolicy} and size ${treeSize}`,
      );
    }
    const { guide, kappa, competes, schedule: own } = this.overlap;
    const named = request.schedule === 'serial' || request.schedule === 'mirror' ? request.schedule : own;
    const sequence = checkSequence(request.sequence);
    // Rollouts foresee the verdict by the seed's noise, and probes are answered by it.
    const takesTurns = needsDraws(sequence) || drafters.some(({ probes }) => probes);
    const sharesCores = competes && !remote;
    const schedule = takesTurns || (named === 'auto' && sharesCores) ? 'serial' : named;
    const policy = widths ? kAry(widths) : TREE_POLICIES[treePolicy];
    return {
      sequence,
      drafters,
      policy,
      treeSize,
      widths,
      rule: sequence.acceptance?.rule,
      schedule,
      guide,
      kappa,
      sharesCores,
    };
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
    this.awaitingLoad.delete(handle);
    job?.release();
    this.send({ type: 'ended', handle, failure });
  }
}
