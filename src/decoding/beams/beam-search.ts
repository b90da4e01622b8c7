// Beam search, as in Hugging Face's transformers with no length penalty. It takes a step whenever it has the logits
// after all its beams, so drafts that hold them all save a pass and cannot change the result. That is AtSpeed's strict
// verification (Lin et al., 2025, Algorithm 1).
import { type Beam, bestFirst, continuations, type SearchSpace } from './search-space.js';

/** Puts a step's continuations in the order in which they are to be taken. */
export type Reordering = (best: readonly Beam[], running: readonly Beam[]) => Beam[];

export class BeamSearch {
  /** The beams that go on, which are equally long. There are none once the search has ended. */
  running: readonly Beam[] = [{ tokens: [], score: 0 }];
  /** The best whole sequences so far, best first. */
  finished: readonly Beam[] = [];
  steps = 0;
  /** How many continuations a reordering has taken in place of better ones. */
  relaxed = 0;

  constructor(
    readonly width: number,
    readonly space: SearchSpace,
    private readonly shortlist = space.shortlist(width),
  ) {}

  /** Takes one step. `logits` are those after each running beam. */
  step(logits: readonly Float32Array[], reorder?: Reordering): void {
    const { width, space, shortlist } = this;
    const next = ({ tokens }: Beam, index: number) => space.likeliest(logits[index]!, tokens, shortlist);
    const best = continuations(this.running, next).slice(0, shortlist);
    const taken = reorder?.(best, this.running) ?? best;
    // As in transformers, an end token counts only among the first `width`. Any whole item is a result.
    const whole = (space.catalogue ? taken : taken.slice(0, width)).filter(({ tokens }) => space.isWhole(tokens));
    this.finished = [...this.finished, ...whole].sort(bestFirst).slice(0, width);
    this.running = taken.filter(({ tokens }) => space.continues(tokens)).slice(0, width);
    this.relaxed += taken.slice(0, width).filter((beam) => best.indexOf(beam) >= width).length;
    this.steps++;
    // Scores only fall, so a beam that is no better than the last result can never replace it.
    const bar = this.finished[width - 1]?.score ?? -Infinity;
    if (this.running.every(({ score }) => score <= bar)) this.running = [];
  }
}
