import type { AnswerView } from './answer-view.js';
import { count, find, setText } from './dom.js';
import { drawTimeline } from './timeline.js';
import { drawKey, drawTree } from './tree.js';
import type { InspectedRound } from './wire.js';

const RENDEZVOUS = {
  hit: ' The guesses were made during the pass before.',
  late: ' The guesses were begun during the pass before.',
  miss: ' The drafter had worked ahead from a wrong guess, and had to start again.',
};
const STEPS: Record<string, number> = { ArrowLeft: -1, ArrowRight: 1 };
/** Elements that have their own use for the arrow keys. */
const USES_ARROWS = 'input, textarea, select, #tree';

function summaryOf({ tree, drafter, rendezvous }: InspectedRound): string {
  if (tree.length === 0) return 'No guesses in this round: the target wrote one token.';
  const accepted = tree.filter((node) => node.accepted).length;
  const timing = rendezvous ? RENDEZVOUS[rendezvous] : '';
  return `The drafter “${drafter}” guessed ${count(tree.length, 'token')}, and the target accepted ${accepted}.${timing}`;
}

/** Steps through one view's rounds. It follows the newest until the user picks one. */
export class Stepper {
  private readonly panel = find('#rounds');
  private readonly slider = find<HTMLInputElement>('#round');
  private view: AnswerView | undefined;
  private picked: number | undefined;
  /** The text of the round that is shown, which is outlined. */
  private outlined: Element | undefined;

  constructor() {
    this.slider.addEventListener('input', () => this.pick(this.slider.valueAsNumber - 1));
    find('#previous').addEventListener('click', () => this.pick(this.index - 1));
    find('#next').addEventListener('click', () => this.pick(this.index + 1));
    find('#back').addEventListener('click', () => this.outlined?.scrollIntoView({ block: 'center' }));
    document.addEventListener('keydown', ({ key, target, altKey, ctrlKey, metaKey, shiftKey }) => {
      if (altKey || ctrlKey || metaKey || shiftKey || (target as Element).closest(USES_ARROWS)) return;
      if (STEPS[key]) this.pick(this.index + STEPS[key]);
    });
  }

  private get index(): number {
    return Math.min(this.picked ?? Infinity, (this.view?.rounds.length ?? 0) - 1);
  }

  /** Shows this view's newest round, as rounds come. With no view, the panel is emptied. */
  follow(view: AnswerView | undefined): void {
    this.view = view;
    this.picked = undefined;
    this.draw();
  }

  /** Shows a round that the user chose in the text, brings it into view, and gives the slider the keyboard. */
  open(view: AnswerView, round: number): void {
    this.view = view;
    this.pick(round);
    this.slider.focus({ preventScroll: true });
    const fits = this.panel.offsetHeight <= innerHeight;
    this.panel.scrollIntoView({ block: fits ? 'nearest' : 'start' });
  }

  draw(): void {
    const { index, slider, view } = this;
    const round = view?.rounds[index];
    this.panel.classList.toggle('empty', !round);
    this.outlined?.classList.remove('picked');
    this.outlined = round && view.elementOf(index);
    this.outlined?.classList.add('picked');
    setText(find('#position'), round ? `${index + 1} of ${view.rounds.length}` : '');
    if (!round) return;
    Object.assign(slider, { max: view.rounds.length, value: index + 1 });
    find('#summary').ariaLive = this.picked === undefined ? 'off' : 'polite';
    setText(find('#summary'), summaryOf(round));
    find('#tree').dir = view.direction;
    find('#tree').replaceChildren(drawTree(view.rounds, index));
    find('#tree-key').replaceChildren(drawKey(round));
    find('#fragments').hidden = !find('#tree').querySelector('.fragment');
    find('#timeline').replaceChildren(...drawTimeline(view.rounds, index));
  }

  private pick(round: number): void {
    this.picked = Math.max(0, round);
    this.draw();
    this.revealText();
  }

  /** Scrolls the conversation to the outlined text. The page stays where it is, so the round stays in view. */
  private revealText(): void {
    if (!this.outlined) return;
    // In a race the text scrolls too, inside the conversation.
    for (const pane of [this.outlined.parentElement!, find('#conversation')]) {
      const frame = pane.getBoundingClientRect();
      const text = this.outlined.getBoundingClientRect();
      if (text.top < frame.top || text.bottom > frame.bottom) pane.scrollTop += text.top - frame.top - frame.height / 2;
    }
  }
}
