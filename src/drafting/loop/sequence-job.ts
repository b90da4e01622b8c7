// What the drafting loop knows of its work for one sequence, whether that is a text or a beam search.

import type { Guess } from '../../decoding/candidate-tree.js';
import { OutriderError } from '../../errors.js';
import type { CheckedSequence } from '../../requests/sequence.js';
import type {
  Attach,
  ExchangeRequest,
  FeatureKind,
  Features,
  Proposal,
  Verdict,
  Verifying,
} from '../../services/grpc/messages.js';
import type { ActivityRecorder } from '../../worker/activity-recorder.js';
import type { DraftSequence } from '../draft-sequence.js';
import type { Drafter } from '../drafter.js';
import type { PassRequest } from '../round.js';

export type SendUp = (message: Omit<ExchangeRequest, 'handle'>) => void;

export interface SequenceJob {
  readonly sequence: DraftSequence;
  readonly features: FeatureSubscriptions;
  /** Only if the sequence is inspected. */
  readonly recorder?: ActivityRecorder | undefined;
  /** The pass that the round under way, and so the target, is waiting for. */
  readonly ask: PassRequest | undefined;
  /** What it would do while the target verifies. */
  readonly rollouts?: { readonly ask: PassRequest | undefined } | undefined;
  /** The drafter that is to read the prompt while the target does. */
  warming: Drafter | undefined;
  hear(verdict: Verdict): void;
  watch?(verifying: Verifying): void;
  /** Adds time to the round under way. The whole batch waits for it, and `share` of that is this sequence's doing. */
  charge(passMs: number, otherMs: number, share: number): void;
  answer(ask: PassRequest, guesses: readonly (readonly Guess[])[]): void;
  /** Tells the target to go on without us for this many tokens. */
  rest(tokens: number): void;
  release(): void;
}

/** With no tree. */
export function blankProposal(base: number): Proposal {
  const lists = { assumed: [], tokens: [], parents: [], notes: [], probes: [] };
  return {
    ...lists,
    base,
    rest: 0,
    cue: 0,
    kappa: 0,
    origin: 'ORIGIN_UNSPECIFIED',
    drafter: '',
    passMs: 0,
    otherMs: 0,
  };
}

/** Which of a sequence's drafters get the target's own state. */
export class FeatureSubscriptions {
  /** The drafter that asked for the prompt's cache, and those that read a speculator's features. */
  private readonly asker: Drafter | undefined;
  private readonly followers: readonly Drafter[];
  private kind: FeatureKind | undefined;

  constructor(
    private readonly sequence: DraftSequence,
    private readonly drafters: readonly Drafter[],
    private readonly speculator: string | undefined,
    batch: number,
  ) {
    this.asker = drafters.find((drafter) => {
      this.kind = drafter.wants?.(sequence, batch);
      return this.kind;
    });
    this.followers = drafters.filter(({ follows }) => follows && follows.speculator === speculator);
  }

  attach({ id, attempt, tokens }: CheckedSequence): Attach {
    const { kind: features = 'FEATURE_KIND_UNSPECIFIED', speculator = '' } = this;
    const entropy = this.drafters.some(({ readsEntropy }) => readsEntropy);
    return { sequence: id, attempt, known: tokens.length, features, speculator, entropy };
  }

  receive(features: Features): void {
    if (features.kind !== 'FEATURE_KIND_SPECULATOR') {
      this.asker?.receive?.(this.sequence, features);
    } else if (features.count > 0) {
      for (const drafter of this.followers) drafter.receive?.(this.sequence, features);
    } else if (this.drafters.every((drafter) => this.followers.includes(drafter) || !drafter.cost)) {
      const problem = `the target worker makes no features for ${this.followers[0]?.name}; start it with --speculator`;
      throw new OutriderError('FAILED_PRECONDITION', problem);
    }
  }
}
