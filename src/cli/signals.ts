import { constants } from 'node:os';

const SIGNALS = ['SIGINT', 'SIGTERM'] as const;
type Signal = (typeof SIGNALS)[number];

let awaiting: ((signal: Signal) => void) | undefined;

/** A signal ends the process, unless it is awaited. Workers watch their link to this process, so that ends them too. */
export function exitOnSignals(): void {
  for (const signal of SIGNALS) {
    process.on(signal, () => {
      if (!awaiting) process.exit(128 + constants.signals[signal]);
      awaiting(signal);
      awaiting = undefined;
    });
  }
}

export function nextSignal(): Promise<Signal> {
  return new Promise((resolve) => {
    awaiting = resolve;
  });
}
