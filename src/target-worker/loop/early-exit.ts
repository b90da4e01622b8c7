// The target's side of the early-exit rendezvous. The exit adds the target's own noise and penalties to its logits, as a
// drafter does, so its candidates are for the sampled token, and their probabilities are the chances of being that token.
import { AcceptanceChance } from '../../decoding/acceptance-chance.js';
import { kappaFor, packCandidates } from '../../decoding/early-exit.js';
import { PathMap } from '../../decoding/path-map.js';
import type { Ranking } from '../../decoding/ranking.js';
import { pathsOf } from '../../decoding/token-tree.js';
import type { ContextTokens } from '../../model/speculator/context-tokens.js';
import type { LayerState } from '../../runtime/model.js';
import type { ExitHead } from '../../runtime/speculators/exit-head.js';
import type { BatchEntry, TargetSequence } from '../sequences/target-sequence.js';

interface State {
  readonly context: ContextTokens;
  /** The exit's ranking after each path of the pass under way. */
  readonly rankings: PathMap<Ranking>;
}

/** The paper's κ: how many candidates the entry's drafter wants after each position. It is 0 if it wants none. */
export const kappaOf = ({ draft }: BatchEntry): number => draft.current?.kappa ?? 0;

export class EarlyExit {
  private readonly fit = new AcceptanceChance({ sharpness: 1, doubt: 0, unranked: 0.7 });
  private readonly states = new WeakMap<TargetSequence, State>();

  constructor(
    private readonly head: ExitHead,
    private readonly width: number,
  ) {}

  /** Sends the likeliest tokens after each verified position to the drafters that asked for them. */
  send(batch: readonly BatchEntry[], { residual, update }: LayerState): void {
    const { head, width } = this;
    const wantedRows: number[] = [];
    let firstRow = 0;
    for (const entry of batch) {
      const positions = kappaOf(entry) > 0 ? entry.draft.tree.tokens.length + 1 : 0;
      for (let row = 0; row < positions; row++) wantedRows.push(firstRow + row);
      firstRow += entry.input.rows.length;
    }
    const packed = new Float32Array(wantedRows.length * width);
    for (const [index, row] of wantedRows.entries())
      for (let i = 0; i < width; i++) packed[index * width + i] = residual[row * width + i]! + update[row * width + i]!;
    const rows = head.read(packed);
    for (const entry of batch.filter((each) => kappaOf(each) > 0)) {
      const { sequence, draft } = entry;
      const { context, rankings } = this.stateOf(sequence);
      const kappa = kappaFor(kappaOf(entry), batch.length);
      context.update(sequence.tokens);
      const candidates = pathsOf(draft.tree).map((path) => {
        const ranking = sequence.rank(head.logitsOf(rows.shift()!, context), path, kappa);
        rankings.set(path, ranking);
        const chances = this.fit.chances(ranking);
        return packCandidates(ranking.tokens.map((token, index) => ({ token, chance: chances[index]! })));
      });
      sequence.link.sendVerifying(draft.tree, candidates);
    }
  }

  /** Fits the candidates' chances to the tokens that the pass went on to commit. */
  learn(sequence: TargetSequence, committed: readonly number[]): void {
    const rankings = this.states.get(sequence)?.rankings;
    if (!rankings) return;
    this.fit.learn(rankings, committed);
    rankings.clear();
  }

  private stateOf(sequence: TargetSequence): State {
    if (!this.states.has(sequence))
      this.states.set(sequence, { context: this.head.newContext(), rankings: new PathMap() });
    return this.states.get(sequence)!;
  }
}
