// A cluster of real processes under steady load, with clients that leave and workers that are killed.
import { setTimeout as sleep } from 'node:timers/promises';
import { OutriderClient } from '../../client/client.js';
import type { Request } from '../../client/types.js';
import { median } from '../../decoding/median.js';
import type { ChosenPrecision } from '../../model/settings.js';
import { defaultThreads } from '../../services/process/environment.js';
import { RedisConnection } from '../../services/redis/connection.js';
import { RoleProcess } from '../role-process.js';
import { type Columns, megabytes } from '../table.js';
import { scrape } from './scrape.js';
import { type LoadTrial, scratchCluster, taskAt } from './trial.js';

const CLIENTS = 24;
/** Requests repeat after this many, so that each has an undisturbed run to be compared with. */
const DISTINCT = 48;
/** One request in this many is left by its client, or cancelled by its id: while queued, or after its first chunk. */
const LEAVING = 10;
const WAYS_TO_LEAVE = ['abort', 'cancel', 'break'] as const;
/** Memory is reported for each of this many equal parts of the run. */
const PARTS = 5;
const SAMPLE_MS = 1000;
const TIMEOUT_MS = 300_000;

export interface SoakFigures {
  readonly precision: ChosenPrecision;
  readonly requests: number;
  readonly completed: number;
  readonly cancelled: number;
  /** How many requests failed or ended short. */
  readonly lost: number;
  /** How many requests got a token twice, or any token that differs from an undisturbed run's. */
  readonly doubled: number;
  readonly kills: number;
  readonly seconds: number;
  /** Sequences and jobs that were still held at the end. */
  readonly leftOver: number;
  /** For each process that is never killed, its median bytes in each fifth of the run. */
  readonly memory: Record<string, number[]>;
}

export const SOAK_COLUMNS: Columns<SoakFigures> = {
  Precision: ({ precision }) => precision,
  ...Object.fromEntries(
    (['requests', 'completed', 'cancelled', 'lost', 'doubled', 'kills', 'seconds'] as const).map((field) => [
      field[0]!.toUpperCase() + field.slice(1),
      (row: SoakFigures) => row[field].toFixed(0),
    ]),
  ),
  'Left over': ({ leftOver }) => String(leftOver),
  'MB in each fifth': ({ memory }) =>
    Object.entries(memory)
      .map(([name, parts]) => `${name} ${parts.map(megabytes).join(' ')}`)
      .join('; '),
};

type Outcome = 'completed' | 'cancelled' | 'lost' | 'doubled';

/** Streams one request, leaves it early if its index says so, and checks its tokens against the expected ones. */
export async function play(
  client: OutriderClient,
  request: Request,
  expected: readonly number[],
  index: number,
): Promise<Outcome> {
  const way = index % LEAVING === 0 ? WAYS_TO_LEAVE[(index / LEAVING) % WAYS_TO_LEAVE.length] : undefined;
  const signal = way === 'abort' ? AbortSignal.timeout(20) : undefined;
  const tokens: number[] = [];
  let outcome: Outcome = 'completed';
  try {
    for await (const chunk of client.stream(request, { signal, timeoutMs: TIMEOUT_MS })) {
      tokens.push(...chunk.tokens);
      if (way === 'cancel') await client.cancel(chunk.requestId);
      if (way === 'break') break;
    }
    if (tokens.length < expected.length) outcome = way === 'break' ? 'cancelled' : 'lost';
  } catch (error) {
    outcome = way !== undefined && (error as { code?: string }).code === 'CANCELLED' ? 'cancelled' : 'lost';
  }
  return tokens.some((token, at) => token !== expected[at]) ? 'doubled' : outcome;
}

export async function soak(trial: LoadTrial, precision: ChosenPrecision): Promise<SoakFigures> {
  const { options, log } = trial;
  const { model, cacheDir, requests, threads = Math.ceil(defaultThreads() / 2) } = options;
  const shared = { model, precision, cacheDir, threads, redis: options.redis, cluster: scratchCluster() };
  const start = (role: string) =>
    new RoleProcess(role, { ...shared, draft: options.draft[0], port: 0, grpcPort: 0, resumeTtl: 10, maxBatch: 8 });
  const redis = await RedisConnection.open(options.redis!, log);
  const roles = [
    'coordinator',
    'target-worker',
    'target-worker',
    ...(options.draft[0] === 'none' ? [] : ['draft-worker']),
  ];
  const processes: RoleProcess[] = [];
  const ended = new AbortController();
  const every = async (ms: number, work: () => Promise<void>) => {
    while (await sleep(ms, true, { signal: ended.signal }).catch(() => false)) await work();
  };
  let client: OutriderClient | undefined;
  try {
    for (const role of roles) await processes[processes.push(start(role)) - 1]!.listening;
    const [{ grpc, http }, survivor] = await Promise.all([processes[0]!.listening, processes[1]!.listening]);
    client = new OutriderClient(grpc);
    const distinct = Array.from({ length: Math.min(DISTINCT, requests) }, (_, index): Request => {
      const { prompt, count, ...sampling } = taskAt(trial, index);
      return { promptTokens: prompt, maxTokens: count, ignoreEos: true, ...sampling };
    });
    const answers = await Promise.all(distinct.map((request) => client!.generate({ ...request, drafter: 'none' })));

    const samples: Record<string, number[]> = { coordinator: [], target: [], Redis: [] };
    const sample = async () => {
      const metric = await scrape(http!);
      samples.coordinator!.push(metric('process_resident_memory_bytes'));
      samples.target!.push(metric('worker_resident_memory_bytes', `"${survivor.grpc}"`));
      samples.Redis!.push(Number(/used_memory:(\d+)/.exec(await redis.commands.info('memory'))?.[1]));
    };
    let kills = 0;
    const kill = async () => {
      const victim = 2 + (kills++ % (roles.length - 2));
      await processes[victim]!.kill();
      processes[victim] = start(roles[victim]!);
    };
    const counts = { completed: 0, cancelled: 0, lost: 0, doubled: 0 };
    let next = 0;
    const runClient = async () => {
      for (let index = next++; index < requests; index = next++) {
        counts[await play(client!, distinct[index % DISTINCT]!, answers[index % DISTINCT]!.tokens, index)]++;
        if (index % 100 === 99) log.info(`${index + 1} of ${requests} requests`);
      }
    };
    const began = performance.now();
    const running = Promise.all(Array.from({ length: CLIENTS }, runClient)).finally(() => ended.abort());
    await Promise.all([running, sample(), every(SAMPLE_MS, sample), every(1000 * options.killEvery, kill)]);
    const seconds = (performance.now() - began) / 1000;

    await sleep(2 * SAMPLE_MS);
    const metric = await scrape(http!);
    const leftOver = metric('worker_sequences') + metric('num_requests_running') + metric('num_requests_waiting');
    const fifths = (values: number[]) =>
      Array.from({ length: PARTS }, (_, part) =>
        median(
          values.slice(Math.floor((part * values.length) / PARTS), Math.ceil(((part + 1) * values.length) / PARTS)),
        ),
      );
    const memory = Object.fromEntries(Object.entries(samples).map(([name, values]) => [name, fifths(values)]));
    return { precision, requests, ...counts, kills, seconds, leftOver, memory };
  } finally {
    ended.abort();
    client?.close();
    redis.close();
    await Promise.all(processes.map((process) => process.kill()));
  }
}
