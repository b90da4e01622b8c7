import type { Overview, WorkerHealth } from '../../page/wire.js';
import type { Coordinator } from '../requests/coordinator.js';
import { depthOf, type JobQueue } from '../state/queue/job-queue.js';
import { kvUsageOf } from '../workers/placement.js';
import type { WorkerLink } from '../workers/worker-link.js';
import type { WorkerPool } from '../workers/worker-pool.js';

function healthOf({ address, status }: WorkerLink): WorkerHealth {
  const { target, draining, device, shards, sequences, memoryBytes, drafters } = status!;
  return {
    address,
    role: target ? 'target' : 'draft',
    draining,
    device,
    shards: shards.length + 1,
    sequences,
    drafters,
    memory_bytes: memoryBytes,
    kv_cache_usage: target && kvUsageOf(target),
  };
}

/** Reports the served model, the queue's depth and each worker's health, for the web page. */
export async function overviewOf(coordinator: Coordinator, pool: WorkerPool, queue: JobQueue): Promise<Overview> {
  const waiting = await depthOf(queue);
  const { name, precision, drafters, tokenizer, architecture } = coordinator.servedModel;
  return {
    model: name,
    precision,
    drafters,
    chat: tokenizer.chatTemplate.exists,
    context_length: architecture.contextLength,
    trouble: coordinator.unreadyReason ?? null,
    waiting: Number.isNaN(waiting) ? null : waiting,
    workers: pool.workers.map(healthOf),
  };
}
