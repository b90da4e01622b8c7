import { isGreedy } from '../../decoding/sampler.js';
import { type Failure, failureOf } from '../../errors.js';
import type { PackedTree } from '../../services/grpc/messages.js';
import type { Drafter } from '../drafter.js';
import { expectedFirstGuess, TrackRecord } from '../routing/track-record.js';
import { EdgeJob, type EdgeJobSpec, type ServerUpdate } from './edge-job.js';
import { RoundTrips } from './round-trips.js';

/**
 * A message to the drafter's process. `news` comes from the server, and `decode` asks for the drafter's own next token.
 */
export type EdgeInput = { readonly job: number } & (
  | { type: 'start'; spec: EdgeJobSpec }
  | { type: 'news'; news: ServerUpdate }
  | { type: 'decode' }
  | { type: 'end' }
);

export type EdgeOutput = { readonly job: number } & (
  | { type: 'tree'; tree: PackedTree }
  | { type: 'decoded'; token: number | undefined }
  | { type: 'failed'; failure: Failure }
);

/** An edge client's sequences, which take turns at its one drafter. It does no I/O. */
export class EdgeLoop {
  private readonly jobs = new Map<number, EdgeJob>();
  private readonly trips = new RoundTrips();
  private readonly records: Record<'greedy' | 'sampled', TrackRecord>;

  constructor(
    private readonly drafter: Drafter,
    private readonly send: (output: EdgeOutput) => void,
  ) {
    const record = () => new TrackRecord(expectedFirstGuess(drafter));
    this.records = { greedy: record(), sampled: record() };
  }

  receive(input: EdgeInput): Promise<unknown> {
    const { job: id } = input;
    const job = this.jobs.get(id);
    return this.failJobOnError(id, async () => {
      if (input.type === 'start') this.start(id, input.spec);
      else if (input.type === 'news') job?.onUpdate(input.news);
      else if (input.type === 'decode') this.send({ job: id, type: 'decoded', token: await job?.decodeAlone() });
      else this.end(id);
    });
  }

  /** Runs one pass, for the job that has waited longest for one. It returns false if no job has anything to do. */
  async step(): Promise<boolean> {
    for (const [id, job] of [...this.jobs]) {
      if (!(await this.failJobOnError(id, () => job.step()))) continue;
      // The job goes to the back of the queue.
      this.jobs.delete(id);
      this.jobs.set(id, job);
      return true;
    }
    return false;
  }

  private start(id: number, spec: EdgeJobSpec): void {
    const { drafter, trips, records } = this;
    const record = isGreedy(spec.sequence.sampling) ? records.greedy : records.sampled;
    this.jobs.set(
      id,
      new EdgeJob(spec, { drafter, trips, record }, (tree) => this.send({ job: id, type: 'tree', tree })),
    );
  }

  private end(id: number): void {
    this.jobs.get(id)?.release();
    this.jobs.delete(id);
  }

  private failJobOnError<T>(id: number, work: () => Promise<T>): Promise<T | undefined> {
    return work().catch((error) => {
      this.end(id);
      this.send({ job: id, type: 'failed', failure: failureOf(error) });
      return undefined;
    });
  }
}
