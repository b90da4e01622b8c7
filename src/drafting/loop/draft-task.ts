// The draft loop's view of its work for one sequence, which is either a text (text-task.ts) or a beam search
// (beam-task.ts).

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
import type { PassGuesses, PassRequest } from '../round.js';

export type SendToTarget = (message: Omit<ExchangeRequest, 'handle'>) => void;

/** A task says which pass it needs, and the loop runs that pass together with those of other tasks. */
export interface DraftTask {
  readonly sequence: DraftSequence;
  readonly features: FeatureSubscriptions;
  /** Set if the client asked to inspect the sequence. */
  readonly recorder?: ActivityRecorder | undefined;
  /** The pass that the round under way needs. The target is waiting for that round. */
  readonly nextPass: PassRequest | undefined;
  /** The work that can be done while the target verifies, under the mirror schedule. */
  readonly rollouts?: { readonly nextPass: PassRequest | undefined } | undefined;
  /** The drafter that should read the prompt while the target does. The loop clears it when that is done. */
  prefiller: Drafter | undefined;
  onVerdict(verdict: Verdict): void;
  /** The target has said which tree its pass is verifying. */
  onVerifying?(verifying: Verifying): void;
  /** The sequence has ended with these tokens, which no verdict has held. */
  onClosed?(tokens: readonly number[]): void;
  /** Takes the result of the pass that the round or the rollouts asked for. */
  onGuesses(request: PassRequest, guesses: PassGuesses): void;
  /** Adds time to the round under way. The whole batch waited that long, and this sequence caused `share` of it. */
  addTime(passMs: number, otherMs: number, share: number): void;
  /** Asks the target to go on without the drafter for this many tokens. */
  rest(tokens: number): void;
  /** Frees what the drafters hold for the sequence. */
  release(): void;
}

/** Returns a proposal with no tree, from a drafter that has `base` committed tokens. */
export function blankProposal(base: number): Proposal {
  return {
    base,
    assumed: [],
    tokens: [],
    parents: [],
    notes: [],
    probes: [],
    scores: Buffer.alloc(0),
    rest: 0,
    cue: 0,
    kappa: 0,
    origin: 'ORIGIN_UNSPECIFIED',
    drafter: '',
    passMs: 0,
    otherMs: 0,
  };
}

/** Asks the target for the features that a sequence's drafters want, and hands each run to those that read it. */
export class FeatureSubscriptions {
  /** The drafter that `wants` another kind of features than a speculator's, such as the prompt's cache. */
  private readonly requester: Drafter | undefined;
  /** The drafters that read the chosen speculator's features. */
  private readonly followers: readonly Drafter[];
  /** The kind of features that the requester wants. */
  private kind: FeatureKind | undefined;

  constructor(
    private readonly sequence: DraftSequence,
    private readonly drafters: readonly Drafter[],
    private readonly speculator: string | undefined,
    batch: number,
  ) {
    this.requester = drafters.find((drafter) => {
      this.kind = drafter.wants?.(sequence, batch);
      return this.kind;
    });
    this.followers = drafters.filter(({ follows }) => follows && follows.speculator === speculator);
  }

  /** Returns the message that attaches the drafter to the sequence and asks for the features. */
  attach({ id, attempt, tokens }: CheckedSequence): Attach {
    const { kind: features = 'FEATURE_KIND_UNSPECIFIED', speculator = '' } = this;
    const entropy = this.drafters.some(({ readsEntropy }) => readsEntropy);
    const topLogits = this.drafters.some(({ readLogits }) => readLogits);
    return { sequence: id, attempt, known: tokens.length, features, speculator, entropy, topLogits };
  }

  /**
   * An empty run says that the target cannot make the features. That fails the task unless another costed drafter is
   * left.
   */
  receive(features: Features): void {
    if (features.kind !== 'FEATURE_KIND_SPECULATOR') {
      this.requester?.receive?.(this.sequence, features);
    } else if (features.count > 0) {
      for (const drafter of this.followers) drafter.receive?.(this.sequence, features);
    } else if (this.drafters.every((drafter) => this.followers.includes(drafter) || !drafter.cost)) {
      const problem = `the target worker makes no features for ${this.followers[0]?.name}; start it with --speculator`;
      throw new OutriderError('FAILED_PRECONDITION', problem);
    }
  }
}
