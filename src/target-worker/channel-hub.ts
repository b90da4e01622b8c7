import { packedFault } from '../decoding/packed-tree.js';
import { OutriderError } from '../errors.js';
import type { Runner } from '../runtime/runner.js';
import type { Attach, Costs, ExchangeRequest, ExchangeResponse } from '../services/grpc/messages.js';
import { BeamLink } from './beam-link.js';
import { beamsFault, proposalFault } from './proposal-faults.js';
import type { TargetSequence } from './target-sequence.js';

/** Checks what comes up the token channel's streams, and hands it to the sequences. */
export class ChannelHub {
  constructor(
    private readonly sequences: ReadonlyMap<unknown, TargetSequence>,
    private readonly runner: Runner,
    private readonly costs: (sequence: TargetSequence) => Costs,
    private readonly send: (stream: number, message: ExchangeResponse) => void,
  ) {}

  /** Throws if the message is malformed. One for a sequence that has ended is dropped. */
  receive(stream: number, { handle, attach, proposal, tree, beams }: ExchangeRequest): void {
    const bound = this.find(({ link: { peer } }) => peer?.stream === stream && peer.handle === handle);
    if (attach) {
      bound?.link.detach();
      this.attach(stream, handle, attach);
    } else if (proposal) {
      const fault = proposalFault(proposal, bound?.tokens.length ?? Infinity, this.runner.model.architecture.vocabSize);
      if (fault) throw new OutriderError('INVALID_ARGUMENT', `malformed proposal: ${fault}`);
      if (proposal.work) bound?.inspection?.hear(proposal.work);
      bound?.link.offer(proposal);
    } else if (tree) {
      const fault = packedFault(tree, bound?.tokens.length ?? Infinity, this.runner.model.architecture.vocabSize);
      if (fault) throw new OutriderError('INVALID_ARGUMENT', `malformed tree: ${fault}`);
      bound?.link.extend(tree);
    } else if (beams) {
      const fault = beamsFault(beams, this.runner.model.architecture.vocabSize);
      if (fault) throw new OutriderError('INVALID_ARGUMENT', `malformed beams: ${fault}`);
      if (bound?.link instanceof BeamLink) bound.link.offerSteps(beams);
    }
  }

  hangUp(stream: number): void {
    for (const { link } of this.sequences.values()) if (link.peer?.stream === stream) link.detach();
  }

  private attach(stream: number, handle: number, attach: Attach): void {
    const { sequence: id, attempt, known } = attach;
    const sequence = this.find((candidate) => candidate.id === id && candidate.attempt === attempt);
    if (!sequence) {
      this.send(stream, { handle, closed: {} });
    } else if (known > sequence.tokens.length) {
      throw new OutriderError(
        'INVALID_ARGUMENT',
        `malformed attach: it knows ${known} of ${sequence.tokens.length} tokens`,
      );
    } else {
      sequence.attach({ stream, handle }, attach, this.costs(sequence), this.runner);
    }
  }

  private find(matches: (sequence: TargetSequence) => boolean): TargetSequence | undefined {
    return [...this.sequences.values()].find(matches);
  }
}
