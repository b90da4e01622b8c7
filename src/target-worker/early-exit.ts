// The target's side of the early-exit rendezvous. The exit adds the target's own noise and penalties to its logits, as a
// drafter does, so its candidates are for the sampled token, and their probabilities are the chances of being that token.
import { AcceptanceChance } from '../decoding/acceptance-chance.js';
import { kappaFor, packCandidates } from '../decoding/early-exit.js';
import { PathMap } from '../decoding/path-map.js';
import type { Ranking } from '../decoding/ranking.js';
import { pathsOf } from '../decoding/token-tree.js';
import type { ContextTokens } from '../model/speculator/context-tokens.js';
import type { Cut } from '../runtime/model.js';
import type { ExitHead } from '../runtime/speculators/exit-head.js';
import type { TargetSequence, Turn } from './target-sequence.js';

interface State {
  readonly context: ContextTokens;
  /** Of the pass under way. */
  readonly rankings: PathMap<Ranking>;
}

export class EarlyExit {
  private readonly fit = new AcceptanceChance({ sharpness: 1, doubt: 0, rest: 0.7 });
  private readonly states = new WeakMap<TargetSequence, State>();

  constructor(
    private readonly head: ExitHead,
    private readonly width: number,
  ) {}

  /** Sends the best κ after each verified position, for the turns whose drafters asked. */
  send(turns: readonly Turn[], { residual, update }: Cut): void {
    const { head, width } = this;
    const states: number[] = [];
    let first = 0;
    for (const { entry, tree, kappa } of turns) {
      for (let row = 0; kappa > 0 && row <= tree.tokens.length; row++) states.push(first + row);
      first += entry.rows.length;
    }
    const packed = new Float32Array(states.length * width);
    for (const [index, row] of states.entries())
      for (let i = 0; i < width; i++) packed[index * width + i] = residual[row * width + i]! + update[row * width + i]!;
    const rows = head.read(packed);
    for (const { sequence, tree, kappa } of turns.filter((turn) => turn.kappa > 0)) {
      const { context, rankings } = this.stateOf(sequence);
      context.update(sequence.tokens);
      const candidates = pathsOf(tree).map((path) => {
        const ranking = sequence.rank(head.logitsOf(rows.shift()!, context), path, kappaFor(kappa, turns.length));
        rankings.set(path, ranking);
        const chances = this.fit.chances(ranking);
        return packCandidates(ranking.tokens.map((token, at) => ({ token, chance: chances[at]! })));
      });
      sequence.link.announce(tree, candidates);
    }
  }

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
