// A command's output. Generated text goes to standard output, and messages and progress bars to standard error.
import type { Log } from '../services/telemetry/log.js';

const BAR_CELLS = 24;
/** Off a terminal each drawing of the bar is a line of its own, so there are few. */
const REDRAW_MS = process.stderr.isTTY ? 100 : 3000;

let bar: { label: string; drawnAt: number } | undefined;

/** The kind of text that has left the terminal's last line unfinished, if any. */
let openLine: 'stream' | 'preview' | undefined;

function endLine(): void {
  if (openLine) process.stderr.write('\n');
  openLine = undefined;
}

/** Keeps a text from acting on the terminal: each control character but a tab or a line's end becomes a visible sign. */
export function printable(text: string): string {
  return process.stdout.isTTY ? text.replace(/[^\P{Cc}\t\n]/gu, (control) => (control === '\r' ? '' : '\uFFFD')) : text;
}

const hasColour = ({ isTTY }: NodeJS.WriteStream) =>
  (isTTY || Boolean(process.env.FORCE_COLOR)) && !process.env.NO_COLOR;

export const dimmed = (text: string, on: NodeJS.WriteStream): string =>
  hasColour(on) ? `\x1b[2m${text}\x1b[22m` : text;

/** Colours text for standard output. */
export const tinted = (text: string): string => (hasColour(process.stdout) ? `\x1b[36m${text}\x1b[39m` : text);

/** Prints text on standard output as it comes. */
export function stream(text: string): void {
  if (!text) return;
  if (openLine === 'preview') endLine();
  process.stdout.write(text);
  openLine = process.stdout.isTTY && !text.endsWith('\n') ? 'stream' : undefined;
}

/** Shows text that may yet be withdrawn, dimmed, on standard error if that is a terminal. */
export function preview(text: string): void {
  if (!process.stderr.isTTY) return;
  process.stderr.write(`\x1b[2m${text}\x1b[22m`);
  openLine = 'preview';
}

/** Prints a line of its own on standard error, in place of any unfinished progress bar. */
export function say(message: string): void {
  endLine();
  console.error(bar && process.stderr.isTTY ? `\r\x1b[K${message}` : message);
  bar = undefined;
}

function progress(label: string, bytes: number, total: number): void {
  const now = performance.now();
  if (bar?.label !== label) bar = { label, drawnAt: now };
  if (bytes < total && now - bar.drawnAt < REDRAW_MS) return;
  const cells = '█'.repeat(Math.floor((BAR_CELLS * bytes) / total)).padEnd(BAR_CELLS, '░');
  const line = `${cells} ${Math.floor((100 * bytes) / total)}% of ${Math.round(total / 1e6)} MB  ${label}`;
  if (bytes >= total) {
    say(line);
    return;
  }
  process.stderr.write(process.stderr.isTTY ? `\r${line.slice(0, (process.stderr.columns || 80) - 1)}` : `${line}\n`);
  bar.drawnAt = now;
}

export const TERMINAL: Log = { info: say, warn: (message) => say(`outrider: warning: ${message}`), progress };
