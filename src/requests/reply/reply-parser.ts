import { THINK_END, THINK_START } from '../../model/text/reply-formats.js';
import type { ToolCallDelta } from '../../services/grpc/messages.js';
import type { ReplyFormat } from './reply-plan.js';

/** What some more of a reply holds. A reply's thinking comes first, then its text, and then its calls. */
export interface ReplyParts {
  reasoning: string;
  text: string;
  readonly toolCalls: ToolCallDelta[];
}

export const noParts = (): ReplyParts => ({ reasoning: '', text: '', toolCalls: [] });

/** Adds to the calls so far. A delta that continues the last call is joined to it. */
export function addCallDelta(calls: ToolCallDelta[], delta: ToolCallDelta): void {
  const last = calls.at(-1);
  if (last?.index === delta.index) calls[calls.length - 1] = { ...last, arguments: last.arguments + delta.arguments };
  else calls.push(delta);
}

/** Where the end of the text starts that may yet turn out to be white space and then one of the markers. */
function undecidedFrom(text: string, markers: readonly string[]): number {
  let from = Math.max(0, text.length - Math.max(...markers.map(({ length }) => length)));
  while (from < text.length && !markers.some((marker) => marker.startsWith(text.slice(from)))) from++;
  return text.slice(0, from).trimEnd().length;
}

type Stage = 'start' | 'thinking' | 'answer-start' | 'text' | 'name' | 'arguments';

/**
 * Splits a reply into its thinking, its text and its calls, as it comes. The grammar has held the calls to their syntax,
 * so their fixed text is skipped by its length.
 */
export class ReplyParser {
  private stage: Stage;
  /** The text that has come and has not been given out. */
  private held = '';
  /** How many of the next characters are fixed text. */
  private toSkip = 0;
  /** Whether line breaks are dropped until something else comes, as they are after a marker of thinking. */
  private dropsBreaks = false;
  private calls = 0;
  /** Where the scan of a call's arguments stands. */
  private readonly json = { depth: 0, inString: false, isEscaped: false };

  constructor(
    private readonly format: ReplyFormat,
    /** Tells this completion's calls from those of the request's other completions. */
    private readonly choice: number,
  ) {
    this.stage = format.thinking === 'open' ? 'thinking' : 'start';
    this.dropsBreaks = format.thinking === 'open';
  }

  get isThinking(): boolean {
    return this.stage === 'thinking';
  }

  /** Whether the reply has calls, and the last one is whole. */
  get endsInCall(): boolean {
    return this.calls > 0 && this.stage === 'name';
  }

  /** Takes more of the reply, and adds to `parts` whatever is now certain. */
  push(text: string, parts: ReplyParts): void {
    this.held += text;
    for (let next: Stage | undefined = this.stage; next; next = this.advance(parts)) {
      this.stage = next;
      const skipped = Math.min(this.toSkip, this.held.length);
      this.toSkip -= skipped;
      this.held = this.held.slice(skipped);
      if (this.dropsBreaks) this.held = this.held.replace(/^\n+/, '');
      if (this.held === '') return;
      this.dropsBreaks = false;
    }
  }

  /** Gives out what was held back, once the reply has ended. A name that was cut short is dropped. */
  flush(parts: ReplyParts): void {
    if (this.stage === 'thinking') parts.reasoning += this.held;
    else if (this.stage !== 'name') parts.text += this.held;
    this.held = '';
  }

  /** Reads as much of the held text as belongs to this stage. It returns the next stage, or undefined to wait for more. */
  private advance(parts: ReplyParts): Stage | undefined {
    const { held, format } = this;
    switch (this.stage) {
      case 'start':
        if (!format.thinking) return 'answer-start';
        if (held.startsWith(THINK_START)) return this.afterMarker(THINK_START, 'thinking');
        return THINK_START.startsWith(held) ? undefined : 'answer-start';
      case 'thinking':
        parts.reasoning += this.takeBefore([THINK_END]);
        return this.held.startsWith(THINK_END) ? this.afterMarker(THINK_END, 'answer-start') : undefined;
      case 'answer-start':
        return this.startCalls() ?? (this.triggers.some((trigger) => trigger.startsWith(held)) ? undefined : 'text');
      case 'text': {
        const isWatching = format.calls && !format.calls.onlyAtStart;
        parts.text += isWatching ? this.takeBefore(this.triggers) : this.take(held.length);
        return this.startCalls();
      }
      case 'name':
        return this.readName(parts);
      case 'arguments':
        return this.readArguments(parts);
    }
  }

  private get triggers(): string[] {
    return this.format.calls?.openings.map(({ trigger }) => trigger) ?? [];
  }

  private take(length: number): string {
    const taken = this.held.slice(0, length);
    this.held = this.held.slice(length);
    return taken;
  }

  /** Takes the text that is certain to come before any of the markers. The white space just before a marker is dropped. */
  private takeBefore(markers: readonly string[]): string {
    const first = Math.min(...markers.map((marker) => this.held.indexOf(marker)).filter((at) => at >= 0));
    return first < Infinity ? this.take(first).trimEnd() : this.take(undecidedFrom(this.held, markers));
  }

  private afterMarker(marker: string, next: Stage): Stage {
    this.toSkip = marker.length;
    this.dropsBreaks = true;
    return next;
  }

  private startCalls(): Stage | undefined {
    const opening = this.format.calls?.openings.find(({ trigger }) => this.held.startsWith(trigger));
    if (!opening) return undefined;
    this.toSkip = opening.trigger.length + opening.rest.length;
    return 'name';
  }

  private readName(parts: ReplyParts): Stage | undefined {
    const { afterName, idPrefix } = this.format.calls!;
    const end = this.held.indexOf(afterName[0]!);
    if (end < 0) return undefined;
    const index = this.calls++;
    const id = `${idPrefix}${this.choice.toString(16).padStart(2, '0')}${index.toString(16).padStart(2, '0')}`;
    parts.toolCalls.push({ index, id, name: this.take(end), arguments: '' });
    this.toSkip = afterName.length;
    return 'arguments';
  }

  private readArguments(parts: ReplyParts): Stage | undefined {
    const { json, held } = this;
    let length = 0;
    do {
      const character = held[length++]!;
      if (json.isEscaped) json.isEscaped = false;
      else if (character === '\\') json.isEscaped = true;
      else if (character === '"') json.inString = !json.inString;
      else if (!json.inString) json.depth += Number('{['.includes(character)) - Number('}]'.includes(character));
    } while (length < held.length && json.depth > 0);
    addCallDelta(parts.toolCalls, { index: this.calls - 1, arguments: this.take(length) });
    if (json.depth > 0) return undefined;
    const { between, closing } = this.format.calls!;
    this.toSkip = (between ?? closing).length;
    return 'name';
  }
}
