import type { Proposal } from '../services/grpc/messages.js';

const MAX_BRANCHES = 64;

/** Proposals that were drafted ahead, each for one verdict. They are kept apart until their verdict falls. */
export class Branches {
  /** Newest first. */
  private branches: Proposal[] = [];

  /** In place of any for the same verdict. */
  add(proposal: Proposal): void {
    const key = ({ base, assumed }: Proposal) => `${base} ${assumed}`;
    this.branches = [proposal, ...this.branches.filter((other) => key(other) !== key(proposal))].slice(0, MAX_BRANCHES);
  }

  /** Mirror-SD's reuse test: the one that assumed just these tokens, if any. Those that they rule out are dropped. */
  take(tokens: readonly number[]): Proposal | undefined {
    const live = this.branches.filter(
      ({ base, assumed }) =>
        base + assumed.length >= tokens.length && tokens.slice(base).every((token, depth) => token === assumed[depth]),
    );
    this.branches = live.filter(({ base, assumed }) => base + assumed.length > tokens.length);
    return live.find(({ base, assumed }) => base + assumed.length === tokens.length);
  }
}
