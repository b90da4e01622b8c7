// The child's side of a process that a ChildProgram starts. It lives only as long as its parent.
import { type Failure, failureOf } from '../../errors.js';

export type ChildMessage =
  { info: string } | { warn: string } | { ready: string } | { failure: Failure } | { output: unknown };

/**
 * Kills this process at once. An ordinary exit would wait for the pass under way, and a child holds nothing that needs
 * saving.
 */
export function die(): void {
  process.kill(process.pid, 'SIGKILL');
}

export function sendToParent(message: ChildMessage): void {
  process.send?.(message, () => 'failure' in message && die());
}

/** Takes the settings from the parent and runs `main`, which reports when it is ready. */
export function runChild<Settings>(title: string, main: (settings: Settings) => Promise<void>): void {
  process.title = title;
  if (!process.connected) die();
  process.on('disconnect', die);
  // Ctrl-C reaches the whole process group. The parent decides when we stop.
  process.on('SIGINT', () => {});
  process.once('message', (settings) => {
    main(settings as Settings).catch((error) => sendToParent({ failure: failureOf(error) }));
  });
}
