import { isGreedy } from '../../decoding/sampler.js';
import { type Failure, failureOf } from '../../errors.js';
import type { GrammarPool } from '../../grammar/matching/grammar-pool.js';
import type { PackedTree } from '../../services/grpc/messages.js';
import type { Drafter } from '../drafter.js';
import { expectedFirstGuess, TrackRecord } from '../routing/track-record.js';
import { EdgeTask, type EdgeTaskSpec, type ServerUpdate } from './edge-task.js';
import { RoundTrips } from './round-trips.js';

/**
 * A message to the drafter's process. `news` comes from the server, and `decode` asks for the drafter's own next token.
 */
export type EdgeInput = { readonly task: number } & (
  | { type: 'start'; spec: EdgeTaskSpec }
  | { type: 'news'; news: ServerUpdate }
  | { type: 'decode' }
  | { type: 'end' }
);

export type EdgeOutput = { readonly task: number } & (
  | { type: 'tree'; tree: PackedTree }
  | { type: 'decoded'; token: number | undefined }
  | { type: 'failed'; failure: Failure }
);

/** An edge client's sequences, which take turns at its one drafter. It does no I/O. */
export class EdgeLoop {
  private readonly tasks = new Map<number, EdgeTask>();
  private readonly trips = new RoundTrips();
  private readonly records: Record<'greedy' | 'sampled', TrackRecord>;

  constructor(
    private readonly drafter: Drafter,
    private readonly send: (output: EdgeOutput) => void,
    private readonly grammars?: GrammarPool,
  ) {
    const record = () => new TrackRecord(expectedFirstGuess(drafter));
    this.records = { greedy: record(), sampled: record() };
  }

  receive(input: EdgeInput): Promise<unknown> {
    const { task: id } = input;
    const task = this.tasks.get(id);
    return this.failTaskOnError(id, async () => {
      if (input.type === 'start') this.start(id, input.spec);
      else if (input.type === 'news') task?.onUpdate(input.news);
      else if (input.type === 'decode') this.send({ task: id, type: 'decoded', token: await task?.decodeAlone() });
      else this.end(id);
    });
  }

  /** Runs one pass, for the task that has waited longest for one. It returns false if no task has anything to do. */
  async step(): Promise<boolean> {
    for (const [id, task] of [...this.tasks]) {
      if (!(await this.failTaskOnError(id, () => task.step()))) continue;
      // The task goes to the back of the queue.
      this.tasks.delete(id);
      this.tasks.set(id, task);
      return true;
    }
    return false;
  }

  private start(id: number, spec: EdgeTaskSpec): void {
    const { drafter, trips, records, grammars } = this;
    const record = isGreedy(spec.sequence.sampling) ? records.greedy : records.sampled;
    this.tasks.set(
      id,
      new EdgeTask(spec, { drafter, trips, record, grammars }, (tree) => this.send({ task: id, type: 'tree', tree })),
    );
  }

  private end(id: number): void {
    this.tasks.get(id)?.release();
    this.tasks.delete(id);
  }

  private failTaskOnError<T>(id: number, work: () => Promise<T>): Promise<T | undefined> {
    return work().catch((error) => {
      this.end(id);
      this.send({ task: id, type: 'failed', failure: failureOf(error) });
      return undefined;
    });
  }
}
