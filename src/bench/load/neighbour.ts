// Measures what one hostile API key can do to a server's health, its memory and another key's answers.
import { randomUUID } from 'node:crypto';
import { once, setMaxListeners } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { Worker } from 'node:worker_threads';
import { OutriderClient } from '../../client/client.js';
import type { Completion } from '../../client/types.js';
import { median } from '../../decoding/median.js';
import type { ChosenPrecision } from '../../model/settings.js';
import { requestOf } from '../contestant.js';
import { RoleProcess } from '../role-process.js';
import { type Columns, fixed, megabytes } from '../table.js';
import { HostileClient, LARGE_AND_LEGAL } from './hostile-client.js';
import { scrape } from './scrape.js';
import { type LoadTrial, scratchCluster, taskAt } from './trial.js';

const GOALS = { healthMs: 250, bytes: 500e6 };
const SCRAPE_MS = 100;
/** The probes get this long to start before the attack does. */
const WARM_UP_MS = 500;
/** The hostile key gets this long to fill the batch before the other asks for anything. */
const HEAD_START_MS = 2000;

export interface NeighbourFigures {
  readonly precision: ChosenPrecision;
  readonly seconds: number;
  readonly medianHealthMs: number;
  readonly worstHealthMs: number;
  /** The most memory that the coordinator was seen to hold, its intake threads included. */
  readonly peakBytes: number;
  /** How many answers the other key got during the attack. */
  readonly texts: number;
  /** How many of those answers failed, or differ from the undisturbed ones. */
  readonly changedTexts: number;
  /** The other key's median time to the first token before the attack. `firstTokenMs` is the same during it. */
  readonly quietFirstTokenMs: number;
  readonly firstTokenMs: number;
  /** How often each hostile request got each status. */
  readonly statuses: Readonly<Record<string, Readonly<Record<string, number>>>>;
}

function countOf({ statuses }: NeighbourFigures, pattern: RegExp): number {
  const counts = Object.values(statuses).flatMap((each) => Object.entries(each));
  return counts.reduce((sum, [status, count]) => sum + (pattern.test(status) ? count : 0), 0);
}

const serverErrors = (row: NeighbourFigures) => countOf(row, /^5|INTERNAL/);

function meetsGoals(row: NeighbourFigures): boolean {
  // A server that has stopped reading large requests altogether has met nothing.
  if (!row.statuses[LARGE_AND_LEGAL]?.[200]) return false;
  return (
    row.worstHealthMs < GOALS.healthMs && row.peakBytes < GOALS.bytes && row.changedTexts + serverErrors(row) === 0
  );
}

export const NEIGHBOUR_COLUMNS: Columns<NeighbourFigures> = {
  Precision: ({ precision }) => precision,
  Seconds: (row) => fixed(row.seconds, 0),
  'Hostile requests': (row) => String(countOf(row, /./)),
  'Server errors': (row) => String(serverErrors(row)),
  '/healthz ms, median': (row) => fixed(row.medianHealthMs, 0),
  Worst: (row) => fixed(row.worstHealthMs, 0),
  'Peak MB': (row) => megabytes(row.peakBytes),
  Changed: (row) => `${row.changedTexts}/${row.texts}`,
  'First token ms, quiet': (row) => fixed(row.quietFirstTokenMs, 0),
  Attacked: (row) => fixed(row.firstTokenMs, 0),
  Goals: (row) => (meetsGoals(row) ? 'met' : 'missed'),
};

/** Samples the coordinator's resident memory until the signal aborts. */
async function memorySamples(url: string, key: string, signal: AbortSignal): Promise<number[]> {
  const samples: number[] = [];
  do samples.push((await scrape(url, key))('process_resident_memory_bytes'));
  while (await sleep(SCRAPE_MS, true, { signal }).catch(() => false));
  return samples;
}

/** Times calls to /healthz until the signal aborts, in milliseconds. */
async function healthTimes(url: string, signal: AbortSignal): Promise<number[]> {
  const probe = new Worker(new URL('./health-probe.js', import.meta.url), { workerData: url });
  signal.addEventListener('abort', () => probe.postMessage('stop'));
  return (await once(probe, 'message'))[0];
}

export async function measureNeighbour(trial: LoadTrial, precision: ChosenPrecision): Promise<NeighbourFigures> {
  const { options, prompts, log } = trial;
  const { model, cacheDir, threads, redis, draft, attackSeconds } = options;
  const keys = { hostile: randomUUID(), other: randomUUID() };
  const settings = { model, precision, cacheDir, threads, redis, draft: draft[0], cluster: scratchCluster() };
  const keyFlags = Object.values(keys).flatMap((key) => ['--api-key', key]);
  const server = new RoleProcess('serve', { ...settings, port: 0, grpcPort: 0, resultTtl: 3600 }, keyFlags);
  const ended = new AbortController();
  const { signal } = ended;
  setMaxListeners(0, signal);
  const clients: { close(): void }[] = [];
  try {
    const { grpc, http = '' } = await server.listening;
    const other = new OutriderClient(grpc, { apiKey: keys.other });
    clients.push(other);
    const { contextLength } = await other.describeModel();
    const hostile = new HostileClient({ grpc, http, key: keys.hostile, contextLength });
    clients.push(hostile);
    const ask = (index: number) => other.generate(requestOf(taskAt(trial, index)));
    const quiet: Completion[] = [];
    for (const index of prompts.keys()) quiet.push(await ask(index));
    log.info('Writing the large result that the hostile key will replay…');
    const attack = hostile.plan(await hostile.storeLargeResult());

    log.info(`Attacking for at least ${attackSeconds} s…`);
    const start = performance.now();
    const attacked: (Completion | undefined)[] = [];
    const askMeanwhile = async () => {
      await sleep(HEAD_START_MS);
      while (attacked.length < quiet.length || performance.now() - start < 1000 * attackSeconds)
        attacked.push(await ask(attacked.length % quiet.length).catch(() => sleep(SCRAPE_MS, undefined)));
    };
    const [health, memory] = await Promise.all([
      healthTimes(http, signal),
      memorySamples(http, keys.other, signal),
      sleep(WARM_UP_MS).then(() => attack(signal)),
      askMeanwhile().finally(() => ended.abort()),
    ]);
    const firstTokenMs = (all: readonly (Completion | undefined)[]) =>
      median(all.map((each) => each?.stats.firstTokenMs ?? Infinity));
    return {
      precision,
      seconds: (performance.now() - start) / 1000,
      medianHealthMs: median(health),
      worstHealthMs: Math.max(...health),
      peakBytes: Math.max(...memory),
      texts: attacked.length,
      changedTexts: attacked.filter((each, index) => each?.tokens.join() !== quiet[index % quiet.length]!.tokens.join())
        .length,
      quietFirstTokenMs: firstTokenMs(quiet),
      firstTokenMs: firstTokenMs(attacked),
      statuses: hostile.statuses,
    };
  } finally {
    ended.abort();
    for (const client of clients) client.close();
    await server.kill();
  }
}
