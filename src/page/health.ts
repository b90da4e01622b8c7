import { count, find, make, setText } from './dom.js';
import type { Overview, WorkerHealth } from './wire.js';

/** How long a worker that has stopped reporting stays in the list. */
const GONE_MS = 30_000;

function cardOf(worker: WorkerHealth, gone: boolean): HTMLElement {
  const { role, address, device, shards, sequences, drafters, memory_bytes, kv_cache_usage } = worker;
  const state = gone ? 'gone' : worker.draining ? 'draining' : 'ready';
  const facts = [
    shards > 1 ? `${device} × ${shards}` : device,
    count(sequences, 'sequence'),
    `${(memory_bytes / 1e6).toFixed(0)} MB`,
    kv_cache_usage === null ? drafters.join(', ') : `KV cache ${(100 * kv_cache_usage).toFixed(0)}% full`,
  ];
  const name = make('strong', '', role === 'target' ? 'Target' : 'Drafter');
  const heading = make('div', '', name, ' ', make('span', `state ${state}`, state), ' ', make('small', '', address));
  return make(
    'li',
    '',
    heading,
    make('small', '', gone ? 'It has stopped reporting.' : facts.filter(Boolean).join(' · ')),
  );
}

/** Shows the state of the server and of its workers. */
export class Health {
  private readonly seen = new Map<string, { worker: WorkerHealth; at: number }>();

  show({ model, precision, trouble, waiting, workers }: Overview): void {
    const now = Date.now();
    for (const worker of workers) this.seen.set(worker.address, { worker, at: now });
    for (const [address, { at }] of this.seen) if (now - at > GONE_MS) this.seen.delete(address);
    const known = [...this.seen.values()].sort((a, b) => b.worker.role.localeCompare(a.worker.role));
    find('#workers').replaceChildren(...known.map(({ worker }) => cardOf(worker, !workers.includes(worker))));
    setText(find('#model'), precision ? `${model} in ${precision}` : model);
    setText(find('#queue'), waiting === null ? '' : `${count(waiting, 'request')} waiting`);
    this.setState(trouble);
  }

  /** Drops the workers of a server that has been replaced, which would otherwise be listed as gone. */
  forgetWorkers(): void {
    this.seen.clear();
  }

  /** Shows why the server gave no overview, in place of its model and workers. */
  fail(cause: string): void {
    setText(find('#model'), '');
    find('#workers').replaceChildren();
    setText(find('#queue'), '');
    this.setState(cause);
  }

  private setState(trouble: string | null): void {
    find('#state').className = `state ${trouble ? 'gone' : 'ready'}`;
    setText(find('#state'), trouble ?? 'ready');
  }
}
