import type { BeamProposal } from '../services/grpc/messages.js';
import { DraftLink } from './draft-link.js';

/** A beam search's end of the token channel. It commits no tokens, so its rounds are told apart by the beams' length. */
export class BeamLink extends DraftLink {
  depth = 0;
  private latest: BeamProposal | undefined;

  /** What was drafted from the present beams. */
  get steps(): BeamProposal | undefined {
    return this.latest?.depth === this.depth ? this.latest : undefined;
  }

  offerSteps(proposal: BeamProposal): void {
    this.silent = false;
    this.latest = proposal;
  }

  protected override get answered(): boolean {
    return this.steps !== undefined;
  }
}
