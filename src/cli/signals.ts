import { constants } from 'node:os';

const SIGNALS = ['SIGINT', 'SIGTERM'] as const;
type Signal = (typeof SIGNALS)[number];

let awaiting: ((signal: Signal) => void) | undefined;

/**
 * Makes SIGINT and SIGTERM end the process, unless `nextSignal` is waiting. Child workers watch their link to this
 * process, so they end with it.
 */
export function exitOnSignals(): void {
  for (const signal of SIGNALS) {
    process.on(signal, () => {
      if (!awaiting) process.exit(128 + constants.signals[signal]);
      awaiting(signal);
      awaiting = undefined;
    });
  }
}

/** Waits for the next SIGINT or SIGTERM, which then does not end the process. */
export function nextSignal(): Promise<Signal> {
  return new Promise((resolve) => {
    awaiting = resolve;
  });
}
