// Reads what the user types in a chat, with Node's line editing and history.
import { createInterface, type Interface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import { Notifier } from '../../concurrency/async.js';

const PROMPT = '>>> ';
const CONTINUATION = '... ';
const FENCE = '"""';
const HISTORY_LINES = 1000;
/** Lines that come within this time of each other were pasted, and are one message. */
const PASTE_MS = 15;

/** The caller closes it. */
export class LineReader {
  /** While it is set, Ctrl-C calls it. Otherwise Ctrl-C clears what has been typed. */
  onInterrupt: (() => void) | undefined;
  private readonly isTerminal = Boolean(process.stdin.isTTY);
  private readonly lines: Interface;
  private readonly changed = new Notifier();
  private readonly waiting: string[] = [];
  /** The lines so far of a message that is not finished. */
  private message: string[] = [];
  private isClosed = false;

  constructor() {
    // With the answers sent to a file, the typing stays on the screen.
    const output = process.stdout.isTTY ? process.stdout : process.stderr;
    this.lines = createInterface({
      input: process.stdin,
      output,
      terminal: this.isTerminal,
      historySize: HISTORY_LINES,
    });
    this.lines.on('line', (line) => {
      this.waiting.push(line);
      this.changed.notify();
    });
    this.lines.on('close', () => {
      this.isClosed = true;
      this.changed.notify();
    });
    this.lines.on('SIGINT', () => (this.onInterrupt ? this.onInterrupt() : this.clear(output)));
  }

  /** Returns the next message, or undefined at the end of the input. Several lines are one if pasted, or between two fences. */
  async read(): Promise<string | undefined> {
    this.message = [];
    for (let isPasted = false; this.message.length === 0 || this.isFenceOpen || isPasted; ) {
      if (this.isTerminal && !this.isClosed && this.waiting.length === 0) {
        this.lines.setPrompt(this.message.length > 0 ? CONTINUATION : PROMPT);
        this.lines.prompt(true);
      }
      await this.changed.until(() => this.waiting.length > 0 || this.isClosed);
      if (this.waiting.length === 0) break;
      this.message.push(this.waiting.shift()!.replace(/^\uFEFF/, ''));
      if (this.isTerminal && this.waiting.length === 0) await sleep(PASTE_MS);
      isPasted = this.isTerminal && (this.waiting.length > 0 || this.lines.line !== '');
    }
    if (this.message.length === 0) return undefined;
    const text = this.message.join('\n').trim();
    return text.startsWith(FENCE) ? text.slice(FENCE.length).replace(/"""$/, '').trim() : text;
  }

  close(): void {
    this.lines.close();
  }

  private get isFenceOpen(): boolean {
    const text = this.message.join('\n').trim();
    return text.startsWith(FENCE) && !text.slice(FENCE.length).endsWith(FENCE);
  }

  private clear(output: NodeJS.WritableStream): void {
    if (this.lines.line === '' && this.message.length === 0) output.write('\nUse Ctrl-D or /bye to leave.\n');
    this.message = [];
    this.lines.setPrompt(PROMPT);
    for (const name of ['e', 'u']) this.lines.write(null, { ctrl: true, name });
    this.lines.prompt();
  }
}
