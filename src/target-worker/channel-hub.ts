import { MAX_KAPPA } from '../decoding/early-exit.js';
import { packedFault } from '../decoding/packed-tree.js';
import { MAX_TREE_NODES, treeFault } from '../decoding/token-tree.js';
import { OutriderError } from '../errors.js';
import type { Runner } from '../model/runner.js';
import type { Attach, Costs, ExchangeRequest, ExchangeResponse, Proposal } from '../services/grpc/messages.js';
import { workFault } from './inspection.js';
import type { TargetSequence } from './target-sequence.js';

const MAX_DRAFTER_NAME = 256;

function proposalFault(proposal: Proposal, committed: number, vocabSize: number): string | undefined {
  const { base, assumed, drafter, passMs, otherMs } = proposal;
  if (base > committed) return `its base is ${base}, but only ${committed} tokens are committed`;
  if (assumed.length > MAX_TREE_NODES) return `it assumes ${assumed.length} tokens; the limit is ${MAX_TREE_NODES}`;
  if (assumed.some((token) => token >= vocabSize)) return `it assumes a token outside the vocabulary of ${vocabSize}`;
  if (proposal.cue > MAX_TREE_NODES) return `its cue is ${proposal.cue}; the limit is ${MAX_TREE_NODES}`;
  if (proposal.kappa > MAX_KAPPA) return `its κ is ${proposal.kappa}; the limit is ${MAX_KAPPA}`;
  if (drafter.length > MAX_DRAFTER_NAME) return `its drafter's name is over ${MAX_DRAFTER_NAME} characters`;
  if (![passMs, otherMs].every((ms) => ms >= 0 && ms < Infinity)) return 'its times are negative or not finite';
  return treeFault(proposal, vocabSize) ?? (proposal.work ? workFault(proposal.work) : undefined);
}

/** Checks what comes up the token channel's streams, and hands it to the sequences. */
export class ChannelHub {
  constructor(
    private readonly sequences: ReadonlyMap<unknown, TargetSequence>,
    private readonly runner: Runner,
    private readonly costs: (sequence: TargetSequence) => Costs,
    private readonly send: (stream: number, message: ExchangeResponse) => void,
  ) {}

  /** Throws if the message is malformed. One for a sequence that has ended is dropped. */
  receive(stream: number, { handle, attach, proposal, tree }: ExchangeRequest): void {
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
