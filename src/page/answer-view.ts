import { bytesOf, CONTEXT_BYTES, splitToken } from './characters.js';
import { paint } from './colours.js';
import { count, find, fromTemplate, isScrolledToEnd, make, setText } from './dom.js';
import type { InspectedRound, Token } from './wire.js';

/** Rounds that came together, and when, in milliseconds after the answer's first round. */
export interface Arrival {
  readonly rounds: readonly InspectedRound[];
  readonly atMs: number;
}

/** Who a token came from: a drafter's name, or null for the target. */
type Source = string | null;

const creditOf = (source: Source): string =>
  source === null ? 'written by the target' : `guessed by the drafter “${source}”`;

function inColourOf(source: Source, text: string): HTMLElement {
  const span = make('span', 'token', text);
  return source === null ? span : paint(span, source);
}

/** Draws a token. `before` holds the bytes just before it, which may have begun its first character. */
function drawToken(token: Token, source: Source, before: readonly number[]): HTMLElement {
  const span = inColourOf(source, token.text);
  const parts = splitToken(before, bytesOf(token), []);
  const first = parts[0];
  const last = parts.at(-1);
  span.title = `This token was ${creditOf(source)}.`;
  if (typeof first === 'object' && first.character)
    span.title += ` It holds only part of ${first.character}: ${first.place}.`;
  span.classList.toggle('incomplete', typeof last === 'object' && !last.character);
  return span;
}

/** One run of an answer: its text, coloured by source, and its figures. */
export class AnswerView {
  readonly element = fromTemplate('#lane-template');
  arrivals: Arrival[] = [];
  rounds: InspectedRound[] = [];
  private readonly body = find('.text', this.element);
  private readonly tokensBySource = new Map<Source, number>();
  private lastBytes: readonly number[] = [];

  /** `onPick` gets the index of the round whose token was clicked. */
  constructor(name: string, onPick: (view: AnswerView, round: number) => void) {
    setText(find('.name', this.element), name);
    this.body.addEventListener('click', ({ target }) => {
      const round = (target as Element).closest('.round');
      // A drag that selects text also ends in a click.
      if (round && !getSelection()?.toString()) onPick(this, [...this.body.children].indexOf(round));
    });
  }

  get tokenIds(): number[] {
    return this.rounds.flatMap(({ tokens }) => tokens.map(({ id }) => id));
  }

  get text(): string {
    return this.body.textContent ?? '';
  }

  get direction(): string {
    return getComputedStyle(this.body).direction;
  }

  /** Tokens a second after the first arrival, by this browser's clock. Undefined until there is a second. */
  get speed(): number | undefined {
    const later = this.arrivals.slice(1).flatMap(({ rounds }) => rounds.flatMap(({ tokens }) => tokens));
    const ms = this.arrivals.at(-1)?.atMs;
    return ms && later.length > 0 ? (1000 * later.length) / ms : undefined;
  }

  /** Shows the view as one side of a race: named, and with its text in a low frame, so that both sides stay in view. */
  enterRace(): void {
    this.element.hidden = false;
    this.element.classList.add('racing');
    this.body.tabIndex = 0;
    this.body.scrollTop = this.body.scrollHeight;
  }

  clear(): void {
    this.arrivals = [];
    this.rounds = [];
    this.tokensBySource.clear();
    this.lastBytes = [];
    this.body.replaceChildren();
    this.describe();
  }

  add(arrival: Arrival): void {
    const following = isScrolledToEnd(this.body);
    this.arrivals.push(arrival);
    this.rounds.push(...arrival.rounds);
    for (const { tokens, drafter } of arrival.rounds) {
      const spans = tokens.map((token) => {
        const source = token.drafted ? drafter : null;
        const span = drawToken(token, source, this.lastBytes);
        this.tokensBySource.set(source, (this.tokensBySource.get(source) ?? 0) + 1);
        this.lastBytes = [...this.lastBytes, ...bytesOf(token)].slice(-CONTEXT_BYTES);
        return span;
      });
      this.body.append(make('span', 'round', ...spans));
    }
    if (following) this.body.scrollTop = this.body.scrollHeight;
    this.describe();
  }

  /**
   * The element that shows a round's text. A character belongs to the token that completes it,
   * so a round that only begins one is shown by the next round that has text.
   */
  elementOf(round: number): Element {
    let shown = this.body.children[round]!;
    while (shown.textContent === '' && shown.nextElementSibling) shown = shown.nextElementSibling;
    return shown;
  }

  private describe(): void {
    const { rounds, speed, element } = this;
    const entries = [...this.tokensBySource].map(([source, tokens]) =>
      make('li', '', inColourOf(source, count(tokens, 'token')), ` ${creditOf(source)}`),
    );
    find('.legend', element).replaceChildren(...entries);
    setText(find('.speed', element), speed ? `${speed.toFixed(1)} tokens/s` : '');
    const passes = `${count(this.tokenIds.length, 'token')} in ${count(rounds.length, 'pass', 'passes')}`;
    setText(find('.passes', element), rounds.length > 0 ? passes : '');
  }
}
