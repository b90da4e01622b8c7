import type { TokenTree } from '../decoding/token-tree.js';
import type { Activity, StepDetail, Work } from '../services/grpc/messages.js';
import { MAX_WORK, WorkLog } from '../services/timeline.js';

const MAX_KIND = 32;

export function workFault({ activities, sentMs }: Work): string | undefined {
  if (activities.length > MAX_WORK) return `it reports ${activities.length} activities; the limit is ${MAX_WORK}`;
  const sound = ({ kind, startMs, endMs }: Activity) => kind.length <= MAX_KIND && Number.isFinite(endMs - startMs);
  return Number.isFinite(sentMs) && activities.every(sound) ? undefined : 'its activities are malformed';
}

/** Both devices' work for one sequence, on the target's clock. */
export class Inspection {
  readonly own = new WorkLog();
  private heard: Activity[] = [];
  /** From the drafter's clock to ours. The quickest message sets it, so machines need not agree on the time. */
  private offsetMs = Infinity;

  /** Another drafter has another clock. */
  attach(): void {
    this.heard = [];
    this.offsetMs = Infinity;
  }

  hear({ activities, sentMs }: Work): void {
    this.offsetMs = Math.min(this.offsetMs, this.own.nowMs - sentMs);
    this.heard.push(...activities.slice(0, MAX_WORK - this.heard.length));
  }

  take({ tokens, parents }: TokenTree): StepDetail {
    const drafter = this.heard.splice(0).map(({ kind, startMs, endMs }) => {
      return { kind, startMs: startMs + this.offsetMs, endMs: endMs + this.offsetMs, note: '' };
    });
    return { tokens: [...tokens], parents: [...parents], target: this.own.take(), drafter };
  }
}
