// The target's side of Mirror-SD (arXiv:2510.13161). A drafter that works during a pass needs to know what the pass is
// verifying, so it is told of the tree beforehand, and of the early exit's candidates partway through.
import type { RunnerWithAddOns } from '../../runner/add-ons.js';
import type { LayerState } from '../../runtime/model.js';
import type { BatchEntry, TargetSequence } from '../sequences/target-sequence.js';
import { EarlyExit, kappaOf } from './early-exit.js';
import type { RoundClock } from './round-clock.js';

export class MirrorSignals {
  private readonly exit: EarlyExit | undefined;

  /** `flush` returns once what has been sent is on the wire, so that it does not wait for the end of the pass. */
  constructor(
    { runner, addOns }: RunnerWithAddOns,
    private readonly flush: () => void,
  ) {
    this.exit = addOns.exit && new EarlyExit(addOns.exit, runner.model.architecture.hiddenSize);
  }

  /** Sends what is due before the pass. It returns the pass's hook, if any drafter wants the early exit's candidates. */
  beforePass(batch: readonly BatchEntry[], clock: RoundClock): ((state: LayerState) => Promise<void>) | undefined {
    // A drafter that sends branches ahead of the verdict cannot know which of them the pass has taken.
    const reused = batch.filter(({ draft }) => draft.current?.origin === 'ORIGIN_AHEAD');
    for (const { sequence, draft } of reused) sequence.link.sendVerifying(draft.tree);
    if (reused.length > 0) this.flush();

    const { exit } = this;
    if (!exit || !batch.some((entry) => kappaOf(entry) > 0)) return undefined;
    return async (state) => {
      clock.begin('exit');
      exit.send(batch, state);
      this.flush();
      clock.begin('suffix');
    };
  }

  afterCommit(sequence: TargetSequence, committed: readonly number[]): void {
    this.exit?.learn(sequence, committed);
  }
}
