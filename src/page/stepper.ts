import { count, find, setText } from './dom.js';
import type { Lane } from './lane.js';
import { drawTimeline } from './timeline.js';
import { drawKey, drawTree } from './tree.js';
import type { Round } from './wire.js';

const RENDEZVOUS = {
  hit: ' The tree was drafted during the pass before.',
  late: ' The tree was begun during the pass before.',
  miss: ' The drafter had guessed the last verdict wrong, and drafted afresh.',
};

function summaryOf({ tree, drafter, rendezvous }: Round): string {
  if (tree.length === 0) return 'No draft: the target wrote one token.';
  const accepted = tree.filter((node) => node.accepted).length;
  return `${drafter} drafted ${count(tree.length, 'token')}, and the target accepted ${accepted}.${rendezvous ? RENDEZVOUS[rendezvous] : ''}`;
}

/** Steps through a lane's rounds. It follows the newest until the user picks one. */
export class Stepper {
  private readonly slider = find<HTMLInputElement>('#round');
  private picked: number | undefined;

  constructor(private readonly lane: Lane) {
    this.slider.addEventListener('input', () => this.pick(this.slider.valueAsNumber - 1));
    find('#previous').addEventListener('click', () => this.pick(this.index - 1));
    find('#next').addEventListener('click', () => this.pick(this.index + 1));
  }

  private get index(): number {
    return Math.min(this.picked ?? Infinity, this.lane.rounds.length - 1);
  }

  /** With no round, it follows the newest again. */
  pick(round?: number): void {
    this.picked = round === undefined ? undefined : Math.max(0, round);
    this.draw();
  }

  draw(): void {
    const { index, slider, lane } = this;
    const round = lane.rounds[index];
    find('#rounds').classList.toggle('empty', !round);
    if (!round) return;
    Object.assign(slider, { max: lane.rounds.length, value: index + 1 });
    setText(find('#position'), `${index + 1} of ${lane.rounds.length}`);
    find('#summary').ariaLive = this.picked === undefined ? 'off' : 'polite';
    setText(find('#summary'), summaryOf(round));
    find('#tree').replaceChildren(drawTree(round, lane.rounds[index - 1]?.tokens.at(-1)?.text ?? '…'));
    find('#tree-key').replaceChildren(drawKey(round));
    find('#timeline').replaceChildren(...drawTimeline(lane.rounds, index));
    lane.mark(index, this.picked !== undefined);
  }
}
