// A leader's first message to a shard. The answer is a report once the shard has loaded, or a failure. Shards of
// different releases talk to each other, so the fields' names must not change.
import os from 'node:os';
import { z } from 'zod';
import { ENGINES, type EngineName, PRECISIONS } from '../model/settings.js';
import { MAX_BATCH } from '../options/service.js';
import { MAX_SHARDS } from '../options/stack.js';
import { CHANNEL_OFFER } from './shared-channel.js';

/**
 * The protocol's version for each engine. Raise one when that engine's shards of two releases could no longer work
 * together. A shard that knows only protocol 1 would overlook `engine`, so a native leader speaks another.
 */
export const SHARD_PROTOCOLS: Record<EngineName, number> = { onnx: 1, native: 2 };
export const MAX_FRAME_BYTES = 2 ** 31;

export const HELLO = z.object({
  protocol: z.literal(Object.values(SHARD_PROTOCOLS)),
  /** The leader's engine, which every shard uses. */
  engine: z.enum(ENGINES).default('onnx'),
  /** The identities of the model and of its weights. */
  model: z.string(),
  precision: z.enum([...PRECISIONS, 'gguf']),
  role: z.enum(['target', 'drafter']),
  sequences: z.int().min(1).max(MAX_BATCH),
  /**
   * Whether the leader runs the portable graph, and with buckets. An exact pass and a bucket are padded, and every
   * shard must pad alike.
   */
  portable: z.boolean(),
  buckets: z.boolean(),
  rank: z.int().min(1),
  count: z.int().min(2).max(MAX_SHARDS),
  spinMs: z.number().min(0).max(10),
  /** Shared memory for the values. A shard that takes it says so in its reports, and any other uses the socket. */
  channel: CHANNEL_OFFER.optional().catch(undefined),
});

export type Hello = z.infer<typeof HELLO>;

/**
 * How long one end of a link polls before it sleeps. A leader cannot tell in advance that a shard which it dials is on
 * its own host, so each end of a link with shared memory checks again that there are cores enough.
 */
export function spinMsOf({ spinMs, count }: Hello, threads: number, sharesMemory: boolean): number {
  return sharesMemory && count * threads > os.cpus().length ? 0 : spinMs;
}
