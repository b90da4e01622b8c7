// Connects a leader to its other shards: it dials the addresses that it was given, or starts the shards as its
// children.
import { randomBytes } from 'node:crypto';
import net from 'node:net';
import os from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import tls from 'node:tls';
import { type Failure, messageOf, OutriderError } from '../errors.js';
import { modelIdentity, weightsIdentity } from '../model/checkpoint/identity.js';
import type { ModelSource } from '../model/checkpoint/layout.js';
import { CPU, deviceOfShard, isPortable } from '../model/device.js';
import type { Reporter } from '../model/settings.js';
import type { RunnerSpec } from '../runtime/runner-spec.js';
import { socketAddressOf } from '../services/network/address.js';
import type { ClusterCredentials } from '../services/network/credentials.js';
import { ChildProgram } from '../services/process/child-program.js';
import { type Hello, MAX_FRAME_BYTES, SHARD_PROTOCOLS, spinMsOf } from './hello.js';
import type { ShardReport } from './link.js';
import { SharedChannel } from './shared-channel.js';
import { SocketLink } from './socket-link.js';

/** How long a shard polls for a message before it sleeps, when there are cores enough for every shard. */
const SPIN_MS = 2;
/** How long one dial may take. */
const DIAL_MS = 10_000;
/** The wait before dialling again. A shard may be starting too, or still be letting go of an earlier leader. */
const REDIAL_MS = 250;

interface DialOptions {
  readonly credentials: ClusterCredentials;
  /** How long to keep dialling, in seconds. */
  readonly startupTimeout?: number | undefined;
}

export interface ShardedSpec extends RunnerSpec {
  /** The addresses of the shards after the first, by rank, if they are not to be started here. */
  readonly remote?: (DialOptions & { readonly addresses: readonly string[] }) | undefined;
}

/** The settings that a shard's process starts with. The rest come in its leader's `Hello`. */
export interface ShardSettings extends Pick<RunnerSpec, 'source' | 'draftsFor' | 'threads' | 'device' | 'cacheDir'> {
  readonly host: string;
  readonly port: number;
  readonly credentials: ClusterCredentials;
}

export const identityOf = (source: ModelSource): string => `${modelIdentity(source)} ${weightsIdentity(source)}`;

function dial(address: string, credentials: ClusterCredentials): Promise<net.Socket> {
  const endpoint = socketAddressOf(address);
  const noAnswer = Object.assign(new Error('it did not answer'), { syscall: 'connect' });
  return new Promise((resolve, reject) => {
    const ready = () => resolve(socket.setTimeout(0));
    // As with workers, the cluster's authority vouches for a shard, not its name.
    const socket: net.Socket = credentials.tls
      ? tls.connect({ ...endpoint, ...credentials.tls, checkServerIdentity: () => undefined }, ready)
      : net.connect(endpoint, ready);
    socket.once('error', reject).setTimeout(DIAL_MS, () => socket.destroy(noAnswer));
  });
}

/**
 * Greets a shard with an offer of shared memory, and readies the link once the shard has loaded its part. Returns the
 * shard's failure if it refuses.
 */
async function greet(link: SocketLink, hello: Hello, threads: number, secret?: string): Promise<Failure | undefined> {
  const channel = SharedChannel.create();
  try {
    link.send({ ...hello, secret, channel: channel?.offer });
    const { report, failure }: { report?: ShardReport; failure?: Failure } = await link.first(true);
    if (failure) return failure;
    if (report?.sharesMemory) link.channel = channel;
    link.maxFrameBytes = MAX_FRAME_BYTES;
    link.spinMs = spinMsOf(hello, threads, link.channel !== undefined);
    return undefined;
  } finally {
    if (!link.channel) channel?.close();
  }
}

/** Dials a shard until it answers, and resolves once it has loaded its part. `threads` are the leader's own. */
async function join(
  address: string,
  options: DialOptions,
  hello: Hello,
  threads: number,
  reporter: Reporter,
): Promise<SocketLink> {
  const { credentials, startupTimeout = DIAL_MS / 1000 } = options;
  const name = `shard ${hello.rank} at ${address}`;
  for (let start = performance.now(), reported = false; ; await sleep(REDIAL_MS)) {
    let failure: Failure;
    try {
      const link = new SocketLink(name, await dial(address, credentials));
      const refusal = await greet(link, hello, threads, credentials.secret);
      if (!refusal) return link;
      link.close();
      failure = refusal;
    } catch (error) {
      const starting = (error as NodeJS.ErrnoException).syscall !== undefined;
      failure = { code: starting ? 'UNAVAILABLE' : 'FAILED_PRECONDITION', message: messageOf(error) };
    }
    const waitedMs = performance.now() - start;
    if (failure.code !== 'UNAVAILABLE' || waitedMs > 1000 * startupTimeout)
      throw new OutriderError(failure.code, `cannot use ${name}: ${failure.message}`);
    if (waitedMs > DIAL_MS && !reported) reporter.info(`waiting for ${name}: ${failure.message}`);
    reported = waitedMs > DIAL_MS;
  }
}

/**
 * Starts a shard as a child process, which ends when its link does. This names the child's file, and imports nothing of
 * it.
 */
async function start(spec: RunnerSpec, hello: Hello, reporter: Reporter): Promise<SocketLink> {
  const { source, draftsFor, threads, cacheDir, device = CPU } = spec;
  const credentials = { secret: randomBytes(32).toString('hex') };
  const settings: ShardSettings = {
    source,
    draftsFor,
    threads,
    cacheDir,
    credentials,
    host: '127.0.0.1',
    port: 0,
    device: deviceOfShard(device, hello.rank),
  };
  const entry = new URL('./main.js', import.meta.url);
  const child = new ChildProgram('shard', entry, settings, { ...reporter, warn: reporter.info });
  const link = await join(await child.ready, { credentials }, hello, threads, reporter).catch(async (error) => {
    await child.kill();
    throw error;
  });
  // Closing the link kills the child, since a frozen one would not notice a closed socket.
  return Object.assign(link, { close: () => void child.kill() });
}

/** Reaches the shards after the first, and resolves once each has loaded its part. */
export async function connectShards(spec: ShardedSpec, reporter: Reporter): Promise<SocketLink[]> {
  const { source, engine, precision, role, sequences, threads, remote, shards: count = 1, device = CPU } = spec;
  const crowded = !remote && count * threads > os.availableParallelism();
  const shared = { engine, precision, role, sequences, count, portable: isPortable(device), buckets: device.buckets };
  const model = identityOf(source);
  const spinMs = crowded ? 0 : SPIN_MS;
  const joining = Array.from({ length: count - 1 }, (_, index) => {
    const hello: Hello = { protocol: SHARD_PROTOCOLS[engine], ...shared, model, spinMs, rank: index + 1 };
    return remote ? join(remote.addresses[index]!, remote, hello, threads, reporter) : start(spec, hello, reporter);
  });
  return Promise.all(joining).catch((error) => {
    for (const link of joining) link.then((joined) => joined.close()).catch(() => {});
    throw error;
  });
}
