import type { Timing } from '../services/grpc/messages.js';

export const NO_TIME: Readonly<Timing> = {
  targetPassMs: 0,
  targetOtherMs: 0,
  draftPassMs: 0,
  draftOtherMs: 0,
  channelMs: 0,
};

export function totalMs(timing: Timing): number {
  return (Object.keys(NO_TIME) as (keyof Timing)[]).reduce((sum, part) => sum + timing[part], 0);
}

export function addTimings(a: Timing, b: Timing): Timing {
  const sum = { ...NO_TIME };
  for (const part of Object.keys(NO_TIME) as (keyof Timing)[]) sum[part] = a[part] + b[part];
  return sum;
}
