// Decides which thread serves each grammar. Compiling blocks a thread, and a compiled grammar cannot leave it, so a new
// grammar is first compiled on a thread that serves nobody. If that was quick, it is compiled again on a thread that is
// in use, and the idle one stays idle. So many grammars share one thread, and a slow one holds up no other.
import { Notifier } from '../../concurrency/async.js';
import { FairSemaphore } from '../../concurrency/fair-semaphore.js';
import { digest } from '../../model/files.js';
import { type GrammarDeadlines, GrammarThread } from './grammar-thread.js';

const DEADLINES: GrammarDeadlines = { compileMs: 20_000, answerMs: 3000 };
const MAX_THREADS = 8;
/** Each thread has its own copy of the vocabulary, so only this many are kept when they serve nobody. */
const MAX_IDLE_THREADS = 2;
/** How many grammars are compiled at once, in all and for one scope. */
const MAX_COMPILING = { all: 3, scope: 2 };
/** A grammar that compiles within this time may be compiled again on a thread that others are using. */
const QUICK_MS = 100;

interface PooledThread {
  readonly thread: GrammarThread;
  /** How many texts it serves, or is about to. */
  users: number;
  /** Whether it is compiling a grammar whose time is not known. */
  isOnTrial: boolean;
}

/** A thread that has a compiled grammar. The holder must open its matcher before it next waits, and release it later. */
export interface GrammarLease {
  readonly thread: GrammarThread;
  readonly key: string;
  release(): void;
}

/** One loop's grammar threads. They start when they are first needed. */
export class GrammarPool {
  private threads: PooledThread[] = [];
  /** The grammars that are being compiled, by their keys, with the signals of those who wait for them. */
  private readonly pending = new Map<string, { readonly done: Promise<void>; readonly signals: AbortSignal[] }>();
  private readonly compiling = new FairSemaphore(MAX_COMPILING.all, MAX_COMPILING.scope);
  private readonly freed = new Notifier();

  /** `folder` has the tokenizer of the target model. */
  constructor(
    private readonly folder: string,
    private readonly deadlines = DEADLINES,
  ) {}

  /** Only texts of one scope share a compiled grammar, since a quick start would show that another key had sent it. */
  async lease(scope: string, grammar: string, signal: AbortSignal): Promise<GrammarLease> {
    const key = `${scope} ${digest(grammar)}`;
    for (;;) {
      signal.throwIfAborted();
      const pooled = this.threads.find(({ thread, isOnTrial }) => thread.has(key) && !isOnTrial);
      if (pooled) return { thread: pooled.thread, key, release: this.hold(pooled) };
      if (!this.pending.has(key)) {
        const signals: AbortSignal[] = [];
        const done = this.compile(scope, key, grammar, signals).finally(() => this.pending.delete(key));
        this.pending.set(key, { done, signals });
      }
      const { done, signals } = this.pending.get(key)!;
      signals.push(signal);
      await done;
    }
  }

  close(): void {
    for (const { thread } of this.threads.splice(0)) thread.close();
  }

  /** Puts a grammar on some thread, unless all who wanted it have left by its turn. */
  private async compile(scope: string, key: string, grammar: string, signals: readonly AbortSignal[]): Promise<void> {
    const releases = [await this.compiling.acquire(scope)];
    try {
      if (signals.every(({ aborted }) => aborted)) return;
      const trial = await this.reserveIdle();
      releases.push(this.hold(trial));
      const ms = await trial.thread.compile(key, grammar).finally(() => {
        trial.isOnTrial = false;
      });
      const shared = this.threads.find(
        (each) => each !== trial && each.users > 0 && !each.isOnTrial && !each.thread.isClosed,
      );
      if (!shared || ms > QUICK_MS) return;
      releases.push(this.hold(shared));
      // `lease` takes the first thread that has the grammar. If this one fails, the other still does.
      await shared.thread.compile(key, grammar).catch(() => {});
      this.threads = [shared, ...this.threads.filter((each) => each !== shared)];
    } finally {
      // The threads stay held until those who were waiting have taken their leases.
      for (const release of releases) setImmediate(release);
    }
  }

  /** Waits for a thread that serves nobody, and starts one if there is room. */
  private async reserveIdle(): Promise<PooledThread> {
    const idle = () => this.threads.find(({ users, isOnTrial }) => users === 0 && !isOnTrial);
    const isAvailable = () => {
      this.threads = this.threads.filter(({ thread }) => !thread.isClosed);
      return idle() !== undefined || this.threads.length < MAX_THREADS;
    };
    while (!isAvailable()) await this.freed.until(isAvailable);
    if (!idle())
      this.threads.push({ thread: new GrammarThread(this.folder, this.deadlines), users: 0, isOnTrial: false });
    return Object.assign(idle()!, { isOnTrial: true });
  }

  /** Counts a user of the thread, and returns the function that ends that use. */
  private hold(pooled: PooledThread): () => void {
    pooled.users++;
    return () => {
      pooled.users--;
      const idle = this.threads.filter(({ users, isOnTrial, thread }) => users === 0 && !isOnTrial && !thread.isClosed);
      for (const { thread } of idle.slice(MAX_IDLE_THREADS)) thread.close();
      this.freed.notify();
    };
  }
}
