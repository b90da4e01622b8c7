import { packedFault } from '../../decoding/packed-tree.js';
import { invalid } from '../../errors.js';
import type { Attach, Costs, ExchangeRequest, ExchangeResponse } from '../../services/grpc/messages.js';
import { beamsFault, proposalFault } from '../channel/proposal-faults.js';
import { BeamSequence } from '../sequences/beam-sequence.js';
import type { TargetSequence } from '../sequences/target-sequence.js';

/** Checks the messages that drafters send on the token channel, and hands each to its sequence. */
export class ChannelHub {
  constructor(
    private readonly sequences: ReadonlyMap<unknown, TargetSequence>,
    private readonly vocabSize: number,
    private readonly costsOf: (sequence: TargetSequence) => Costs,
    private readonly send: (stream: number, message: ExchangeResponse) => void,
  ) {}

  /** Throws if the message is malformed. A message for a sequence that has ended is dropped. */
  receive(stream: number, { handle, attach, proposal, tree, beams }: ExchangeRequest): void {
    const sequence = this.find(({ link: { drafter } }) => drafter?.stream === stream && drafter.handle === handle);
    const committed = sequence?.tokens.length ?? Infinity;
    if (attach) {
      sequence?.link.detach();
      this.attach(stream, handle, attach);
    } else if (proposal) {
      const fault = proposalFault(proposal, committed, this.vocabSize);
      if (fault) throw invalid(`malformed proposal: ${fault}`);
      if (proposal.work) sequence?.inspection?.addDrafterWork(proposal.work);
      sequence?.link.receiveProposal(proposal);
    } else if (tree) {
      const fault = packedFault(tree, committed, this.vocabSize);
      if (fault) throw invalid(`malformed tree: ${fault}`);
      sequence?.link.receiveEdgeNodes(tree);
    } else if (beams) {
      const fault = beamsFault(beams, this.vocabSize);
      if (fault) throw invalid(`malformed beams: ${fault}`);
      if (sequence instanceof BeamSequence) sequence.receiveBeams(beams);
    }
  }

  /** A stream has ended, so its sequences go on without their drafter. */
  hangUp(stream: number): void {
    for (const { link } of this.sequences.values()) if (link.drafter?.stream === stream) link.detach();
  }

  private attach(stream: number, handle: number, attach: Attach): void {
    const { sequence: id, attempt, known } = attach;
    const sequence = this.find((candidate) => candidate.id === id && candidate.attempt === attempt);
    if (!sequence) this.send(stream, { handle, closed: { tokens: [] } });
    else if (known > sequence.tokens.length)
      throw invalid(`malformed attach: it knows ${known} of ${sequence.tokens.length} tokens`);
    else sequence.attach({ stream, handle }, attach, this.costsOf(sequence));
  }

  private find(matches: (sequence: TargetSequence) => boolean): TargetSequence | undefined {
    return [...this.sequences.values()].find(matches);
  }
}
