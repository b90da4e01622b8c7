// Chooses the target for a sequence: the one where it costs least. Every cost is counted in prompt tokens to prefill.

import { PREFIX_BLOCK } from '../../decoding/prefixes.js';
import type { TargetStatus } from '../../services/grpc/messages.js';
import { reportedArithmetic } from '../../services/grpc/reported-arithmetic.js';
import type { PlacementRequest } from './placement-request.js';
import type { WorkerLink } from './worker-link.js';

/** What sharing a worker with one more sequence costs. */
const LOAD_TOKENS = 128;
/** What a full KV cache costs, for the risk of preemption. */
const FULLNESS_TOKENS = 256;
/** What it costs if the sequence must wait for memory. */
const WAITING_TOKENS = 1e6;

export type PlacementCandidate = Pick<WorkerLink, 'status' | 'prefixes' | 'incoming'> &
  Partial<Pick<WorkerLink, 'placed'>>;

/** How many more sequences the target would take now. */
export function roomOf({ status, incoming, placed = 0 }: PlacementCandidate): number {
  if (!status?.target || status.draining || status.target.shortOfMemory) return 0;
  // A sequence's first answer can be read before the status that counts it, so our own count is a floor.
  return Math.max(0, status.target.maxBatch - Math.max(placed, status.sequences + incoming.size));
}

/**
 * Whether the target would preempt another key's sequence for one of `owner`'s, because that other key has at least two
 * more there.
 */
export function yieldsTo({ status, incoming }: PlacementCandidate, owner = ''): boolean {
  if (!status?.target || status.draining) return false;
  const { sequencesByKey: counts = {} } = status.target;
  const own = (counts[owner] ?? 0) + [...incoming].filter((placement) => placement.owner === owner).length;
  return Object.values(counts).some((count) => count >= own + 2);
}

function costOf({ status, prefixes, incoming }: PlacementCandidate, { length, hashes }: PlacementRequest): number {
  const { capacityTokens, usedTokens } = status!.target!;
  const coming = [...incoming];
  const held = (hash: number, block: number) =>
    prefixes.has(hash) || coming.some((placement) => placement.hashes[block] === hash);
  const unread = length - PREFIX_BLOCK * (hashes.findLastIndex(held) + 1);
  const fullness = coming.reduce((sum, placement) => sum + placement.length, usedTokens + length) / capacityTokens;
  const load = status!.sequences + coming.length;
  return unread + LOAD_TOKENS * load + (fullness > 1 ? WAITING_TOKENS : FULLNESS_TOKENS * fullness);
}

export function arithmeticAt({ status }: PlacementCandidate): string {
  return reportedArithmetic(status?.target?.arithmetic);
}

/** Returns the workers that suit, or all of them if none does. */
function preferring<Worker>(workers: readonly Worker[], suits: (worker: Worker) => unknown): readonly Worker[] {
  return workers.some(suits) ? workers.filter(suits) : workers;
}

/**
 * Returns the cheapest target, or undefined if none has room or would preempt to make it. If the sequence needs a
 * calibration or a feature that no target has, any will do, and that target reports the lack. A sequence with output waits for a
 * target of the same arithmetic, as long as there is one.
 */
export function choose<Worker extends PlacementCandidate>(
  workers: readonly Worker[],
  placement: PlacementRequest,
): Worker | undefined {
  const recent = preferring(workers, ({ status }) => placement.hasGrammar && status?.target?.takesGrammars);
  const able = preferring(recent, ({ status }) => placement.calibrated && status?.target?.calibrated);
  const willing = preferring(able, (worker) => arithmeticAt(worker) === placement.arithmetic).filter(
    (worker) =>
      (roomOf(worker) > 0 || yieldsTo(worker, placement.owner)) &&
      worker.status!.target!.capacityTokens >= placement.maxLength,
  );
  return preferring(willing, roomOf)
    .map((worker) => ({ worker, cost: costOf(worker, placement) }))
    .sort((a, b) => a.cost - b.cost)[0]?.worker;
}

/** Running sequences' share of a target's KV cap, from 0 to 1. */
export function kvUsageOf({ usedTokens, capacityTokens }: TargetStatus): number {
  return usedTokens / Math.max(1, capacityTokens);
}
