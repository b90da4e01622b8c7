// A client may ask to inspect a sequence, as the page does. Each step then comes with its tree and both workers' timelines.
import type { TokenTree } from '../../decoding/token-tree.js';
import type { Activity, StepDetail, Work } from '../../services/grpc/messages.js';
import { ActivityRecorder, MAX_SEQUENCE_ACTIVITIES } from '../../worker/activity-recorder.js';

const MAX_KIND_LENGTH = 32;

/** Says what is wrong with the activities that a drafter sent, if anything is. */
export function workFault({ activities, sentMs }: Work): string | undefined {
  if (activities.length > MAX_SEQUENCE_ACTIVITIES)
    return `it reports ${activities.length} activities; the limit is ${MAX_SEQUENCE_ACTIVITIES}`;
  const isSound = ({ kind, startMs, endMs }: Activity) =>
    kind.length <= MAX_KIND_LENGTH && Number.isFinite(endMs - startMs);
  return Number.isFinite(sentMs) && activities.every(isSound) ? undefined : 'its activities are malformed';
}

/** Gathers the target's and the drafter's activities for one sequence, on the target's clock. */
export class SequenceInspection {
  /** The target's own activities. */
  readonly recorder = ActivityRecorder.forSequence();
  private drafterActivities: Activity[] = [];
  /** Added to the drafter's clock, this gives ours. The quickest message sets it, so machines need not agree on the time. */
  private offsetMs = Infinity;

  /** Forgets the last drafter's activities and clock, because another has attached. */
  resetDrafter(): void {
    this.drafterActivities = [];
    this.offsetMs = Infinity;
  }

  addDrafterWork({ activities, sentMs }: Work): void {
    this.offsetMs = Math.min(this.offsetMs, this.recorder.nowMs - sentMs);
    this.drafterActivities.push(...activities.slice(0, MAX_SEQUENCE_ACTIVITIES - this.drafterActivities.length));
  }

  /** Returns the detail of the step that verified this tree, with the activities since the step before. */
  take({ tokens, parents }: TokenTree): StepDetail {
    const drafter = this.drafterActivities.splice(0).map(({ kind, startMs, endMs }) => {
      return { kind, startMs: startMs + this.offsetMs, endMs: endMs + this.offsetMs, note: '' };
    });
    return { tokens: [...tokens], parents: [...parents], target: this.recorder.take(), drafter };
  }
}
