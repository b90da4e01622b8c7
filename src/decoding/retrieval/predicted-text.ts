// Lookup in the text that a client expects, such as the file that it asks to have changed. The answer follows that text
// with gaps and insertions, so of equally long matches the best is the next one after the place that was last followed.
import type { Path } from '../path-map.js';
import { MAX_MATCH, type Match } from './context-trie.js';

/** A match of this many tokens shows where in the prediction the answer has got to. */
const SURE_MATCH = 4;
/** The most places that one lookup compares, so that a common token in a long prediction costs little. */
const MAX_PLACES = 256;

export class PredictedText {
  /** For each token, the positions that follow it, in rising order. */
  private readonly positionsAfter = new Map<number, number[]>();
  /** The position that the answer is expected to go on from. */
  private cursor = 0;

  /** `tokens` is the sequence's own array, which grows. Its answer starts at `promptLength`. */
  constructor(
    private readonly prediction: readonly number[],
    private readonly tokens: readonly number[],
    private readonly promptLength: number,
  ) {
    for (let position = 1; position < prediction.length; position++) {
      const before = prediction[position - 1]!;
      (this.positionsAfter.get(before) ?? this.positionsAfter.set(before, []).get(before)!).push(position);
    }
  }

  /**
   * Returns the predicted token after the first `length` tokens and then `path`. An answer that is the prediction's start
   * counts as a longest match, however short it is. `length` must not fall from one call to the next.
   */
  lookUp(length: number, path: Path): Match | undefined {
    const { prediction, tokens } = this;
    const back = (depth: number) => (depth <= path.length ? path.at(-depth)! : tokens[length + path.length - depth]!);
    const answered = length + path.length - this.promptLength;
    const matchAt = (position: number) => {
      const most = Math.min(MAX_MATCH, position, answered);
      let matched = 0;
      while (matched < most && prediction[position - matched - 1] === back(matched + 1)) matched++;
      return matched === position && position === answered ? MAX_MATCH : matched;
    };
    let best = { position: 0, matched: 0 };
    for (const position of answered === 0 ? [0] : this.placesAfter(back(1))) {
      const matched = matchAt(position);
      if (matched > best.matched) best = { position, matched };
      if (matched === MAX_MATCH) break;
    }
    if (path.length === 0 && best.matched >= SURE_MATCH) this.cursor = best.position;
    return best.matched > 0 ? { token: prediction[best.position]!, length: best.matched } : undefined;
  }

  /** Returns the positions that follow this token, from the cursor on and then from the start. */
  private placesAfter(token: number): number[] {
    const positions = this.positionsAfter.get(token) ?? [];
    const next = Math.max(
      0,
      positions.findIndex((position) => position >= this.cursor),
    );
    const ahead = positions.slice(next, next + MAX_PLACES);
    return [...ahead, ...positions.slice(0, Math.min(next, MAX_PLACES - ahead.length))];
  }
}
