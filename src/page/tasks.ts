import { field, find, setText } from './dom.js';
import { KeyNeeded } from './server.js';

/** Runs what the user asks for, one task at a time, and shows how each is going. */
export class Tasks {
  private running = new AbortController();
  private idle = Promise.resolve();

  /** `onBusy` is told when a task starts and when it ends. */
  constructor(private readonly onBusy: (busy: boolean) => void) {}

  /** Stops the task under way, and then runs this one. The work returns its outcome, in words. */
  start(doing: string, work: (signal: AbortSignal) => Promise<string>): void {
    this.stop();
    this.running = new AbortController();
    const { signal } = this.running;
    this.idle = this.idle.then(async () => {
      this.onBusy(true);
      this.clearError();
      this.showStatus(doing);
      try {
        this.announce(await work(signal));
      } catch (error) {
        this.showStatus(signal.aborted ? 'Stopped.' : '');
        if (!signal.aborted) setText(find('#error'), `Failed: ${(error as Error).message}.`);
        if (error instanceof KeyNeeded) field('key').focus();
      }
      this.onBusy(false);
    });
  }

  stop(): void {
    this.running.abort();
  }

  showStatus(status: string): void {
    find('#status').classList.remove('unseen');
    setText(find('#status'), status);
  }

  clearError(): void {
    setText(find('#error'), '');
  }

  /** An outcome stays beside its answer, so the status repeats it only for screen readers. */
  private announce(outcome: string): void {
    find('#status').classList.add('unseen');
    setText(find('#status'), outcome);
  }
}
