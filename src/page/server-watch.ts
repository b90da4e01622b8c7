import { field, find } from './dom.js';
import { fetchInstance, fetchOverview, KeyNeeded } from './server.js';
import type { Overview } from './wire.js';

const POLL_MS = 1500;

export interface ServerListener {
  /** A server that the page has not met before has answered. */
  onNewServer(): void;
  /** The server's last trouble is over, so an error from that time no longer holds. */
  onRecovery(): void;
  onOverview(overview: Overview): void;
  onFailure(error: Error): void;
}

/** Keeps the page up to date with the server, across restarts, and asks for a key only while one is needed. */
export class ServerWatch {
  /** The key that the server last accepted, which is empty if it needs none. */
  key = '';
  /**
   * The keys that each instance of the server has refused; a load balancer may hide several instances.
   * They are not tried again, since each try is an error in the server's log and metrics.
   */
  private readonly refusedKeys = new Map<string, Set<string>>();
  private troubled = false;
  private lastRefresh: Promise<unknown> = Promise.resolve();

  constructor(private readonly listener: ServerListener) {
    field('key').addEventListener('change', () => this.refresh().catch(() => {}));
  }

  /** Refreshes for as long as the page is open, except while it is out of sight. */
  async poll(): Promise<void> {
    if (!document.hidden) await this.refresh().catch(() => {});
    setTimeout(() => this.poll(), POLL_MS);
  }

  /**
   * Asks what is served now, and calls the listener. Refreshes run one at a time, so an old answer never follows a new
   * one.
   */
  refresh(): Promise<Overview> {
    const overview = this.lastRefresh.then(() => this.fetchAndReport());
    this.lastRefresh = overview.catch(() => {});
    return overview;
  }

  private async fetchAndReport(): Promise<Overview> {
    try {
      const overview = await this.overviewOf(await fetchInstance());
      if (this.troubled && !overview.trouble) this.listener.onRecovery();
      this.troubled = Boolean(overview.trouble);
      this.listener.onOverview(overview);
      return overview;
    } catch (error) {
      // A server with no name cannot be told from its successor, so any outage may have been a restart.
      if (!(error instanceof KeyNeeded)) this.refusedKeys.delete('');
      this.troubled = true;
      this.listener.onFailure(error as Error);
      throw error;
    }
  }

  /** Gets the overview with no key if this instance allows that, and otherwise with the typed one. */
  private async overviewOf(instance: string): Promise<Overview> {
    if (!this.refusedKeys.has(instance)) {
      this.refusedKeys.set(instance, new Set());
      this.listener.onNewServer();
    }
    const refused = this.refusedKeys.get(instance)!;
    const typed = field('key').value.trim();
    for (const key of ['', typed]) {
      if (refused.has(key)) continue;
      try {
        const overview = await fetchOverview(key);
        this.key = key;
        find('#key').hidden = key === '';
        return overview;
      } catch (error) {
        if (!(error instanceof KeyNeeded)) throw error;
        refused.add(key);
      }
    }
    find('#key').hidden = false;
    throw new KeyNeeded(typed);
  }
}
