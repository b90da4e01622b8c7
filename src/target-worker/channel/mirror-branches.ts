// The target's store for Mirror-SD's branches. A branch is a proposal that was drafted during a pass, on the assumption
// that the pass ends in one particular verdict. It is used only if that verdict comes true.
import type { Origin, Proposal, Rendezvous } from '../../services/grpc/messages.js';

const MAX_BRANCHES = 64;
const RENDEZVOUS_BY_ORIGIN: Partial<Record<Origin, Rendezvous>> = {
  ORIGIN_AHEAD: 'RENDEZVOUS_LATE',
  ORIGIN_RESUMED: 'RENDEZVOUS_LATE',
  ORIGIN_FRESH: 'RENDEZVOUS_MISS',
};

/** Says for the statistics whether a round's proposal was a branch that came in time, one that came late, or neither. */
export function rendezvousOf(proposal: Proposal | undefined, targetWaited: boolean): Rendezvous {
  if (proposal?.origin === 'ORIGIN_AHEAD' && !targetWaited) return 'RENDEZVOUS_HIT';
  return (proposal && RENDEZVOUS_BY_ORIGIN[proposal.origin]) ?? 'RENDEZVOUS_UNSPECIFIED';
}

export class MirrorBranches {
  /** The newest comes first. */
  private branches: Proposal[] = [];

  /** Stores a branch, in place of any that assumes the same verdict. */
  add(proposal: Proposal): void {
    const key = ({ base, assumed }: Proposal) => `${base} ${assumed}`;
    this.branches = [proposal, ...this.branches.filter((other) => key(other) !== key(proposal))].slice(0, MAX_BRANCHES);
  }

  /**
   * Mirror-SD's reuse test. It returns the branch that assumed exactly the committed `tokens`, if there is one, and drops
   * the branches that those tokens rule out.
   */
  take(tokens: readonly number[]): Proposal | undefined {
    const live = this.branches.filter(
      ({ base, assumed }) =>
        base + assumed.length >= tokens.length && tokens.slice(base).every((token, depth) => token === assumed[depth]),
    );
    this.branches = live.filter(({ base, assumed }) => base + assumed.length > tokens.length);
    return live.find(({ base, assumed }) => base + assumed.length === tokens.length);
  }
}
