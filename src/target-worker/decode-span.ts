import type { Failure } from '../errors.js';
import { addTimings, NO_TIME } from '../requests/timing.js';
import type { DecodeResponse } from '../services/grpc/messages.js';
import { endSpan, type Span, startSpan } from '../services/telemetry/tracing.js';

const MIRROR_COUNTS = {
  RENDEZVOUS_UNSPECIFIED: undefined,
  RENDEZVOUS_HIT: 'mirror_hits',
  RENDEZVOUS_LATE: 'mirror_late',
  RENDEZVOUS_MISS: 'mirror_misses',
} as const;

/** The tracing span of one attempt at a sequence on this worker. It sums the steps that are reported. */
export class DecodeSpan {
  private readonly span: Span;
  private readonly totals = { passes: 0, tokens: 0, drafted: 0, accepted: 0, cached_tokens: 0 };
  private readonly mirror = { mirror_hits: 0, mirror_late: 0, mirror_misses: 0 };
  private timing = NO_TIME;

  constructor(parent: object) {
    this.span = startSpan('decode', { parent, kind: 'SERVER' });
  }

  add({ steps, timing, cachedTokens }: DecodeResponse): void {
    const { span, totals } = this;
    if (!span.isRecording()) return;
    if (totals.passes === 0) span.addEvent(steps.length === 0 ? 'admitted' : 'first token');
    totals.cached_tokens = cachedTokens;
    for (const { tokens, drafted, accepted, rendezvous } of steps) {
      const count = MIRROR_COUNTS[rendezvous];
      if (count) this.mirror[count]++;
      totals.passes++;
      totals.tokens += tokens.length;
      totals.drafted += drafted;
      totals.accepted += accepted;
    }
    this.timing = addTimings(this.timing, timing ?? NO_TIME);
  }

  end(failure: Failure | undefined): void {
    const { targetPassMs, draftPassMs } = this.timing;
    const values = { ...this.totals, ...this.mirror, target_pass_ms: targetPassMs, draft_pass_ms: draftPassMs };
    for (const [name, value] of Object.entries(values)) this.span.setAttribute(`outrider.${name}`, value);
    endSpan(this.span, failure);
  }
}
