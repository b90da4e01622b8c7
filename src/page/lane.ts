import { count, find, make, setText } from './dom.js';
import type { Round } from './wire.js';

const COLOURS = 5;
const TARGET = 'target';
/** In the order first seen, so that a drafter keeps its colour. */
const drafters: string[] = [];

/** The class that colours what this drafter wrote. */
export function colourOf(drafter: string): string {
  if (!drafters.includes(drafter)) drafters.push(drafter);
  return `drafted colour-${drafters.indexOf(drafter) % COLOURS}`;
}

/** Rounds as they came, in milliseconds from the first. */
export interface Arrival {
  readonly rounds: readonly Round[];
  readonly atMs: number;
}

/** One answer: its text, coloured by source, and its figures. */
export class Lane {
  arrivals: Arrival[] = [];
  rounds: Round[] = [];
  private readonly text: HTMLElement;

  constructor(
    readonly element: HTMLElement,
    onPick?: (round: number) => void,
  ) {
    this.text = find('.text', element);
    this.text.addEventListener('click', ({ target }) => {
      const round = (target as Element).closest('.round');
      if (round) onPick?.([...this.text.children].indexOf(round));
    });
  }

  get tokens(): number[] {
    return this.rounds.flatMap(({ tokens }) => tokens.map(({ id }) => id));
  }

  /** Tokens a second after the first arrival, by this browser's clock. Undefined until there is a second. */
  get speed(): number | undefined {
    const later = this.arrivals.slice(1).flatMap(({ rounds }) => rounds.flatMap(({ tokens }) => tokens));
    const ms = this.arrivals.at(-1)?.atMs;
    return ms && later.length > 0 ? (1000 * later.length) / ms : undefined;
  }

  clear(): void {
    this.arrivals = [];
    this.rounds = [];
    this.text.replaceChildren();
    this.describe();
  }

  add(arrival: Arrival): void {
    const { text } = this;
    const following = text.scrollTop + text.clientHeight >= text.scrollHeight - 8;
    this.arrivals.push(arrival);
    this.rounds.push(...arrival.rounds);
    for (const { tokens, drafter } of arrival.rounds) {
      const spans = tokens.map((token) => {
        const span = make('span', `token ${token.drafted ? colourOf(drafter!) : ''}`, token.text);
        return Object.assign(span, { title: token.drafted ? `Drafted by ${drafter}` : 'Written by the target' });
      });
      text.append(make('span', 'round', ...spans));
    }
    if (following) text.scrollTop = text.scrollHeight;
    this.describe();
  }

  /** Outlines a round's tokens. With `reveal` the text scrolls to them, and the page does not. */
  mark(round: number, reveal: boolean): void {
    const { text } = this;
    const span = text.children[round] as HTMLElement;
    if (span.classList.contains('picked')) return;
    text.querySelector('.picked')?.classList.remove('picked');
    span.classList.add('picked');
    const top = span.offsetTop - text.scrollTop;
    if (reveal && (top < 0 || top + span.offsetHeight > text.clientHeight))
      text.scrollTop += top - text.clientHeight / 2;
  }

  private describe(): void {
    const { rounds, speed, element } = this;
    const sources = new Map<string | null, number>();
    for (const { tokens, drafter } of rounds)
      for (const source of tokens.map(({ drafted }) => (drafted ? drafter : null)))
        sources.set(source, (sources.get(source) ?? 0) + 1);
    const entries = [...sources].map(([source, tokens]) =>
      make('li', '', make('span', `token ${source === null ? '' : colourOf(source)}`, source ?? TARGET), ` ${tokens}`),
    );
    find('.legend', element).replaceChildren(...entries);
    setText(find('.speed', element), speed ? `${speed.toFixed(1)} tokens/s` : '');
    const passes = `${count(this.tokens.length, 'token')} in ${rounds.length} ${rounds.length === 1 ? 'pass' : 'passes'}`;
    setText(find('.passes', element), rounds.length > 0 ? passes : '');
  }
}
