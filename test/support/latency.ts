// Fixed timings in place of measured ones, so that what a test sees does not depend on how fast the machine is.
import { LatencyModel } from '../../src/decoding/latency-model.js';

/** The timings of a model whose pass over one row takes `ms`. Each further row adds a twentieth of that. */
export function fixedProfile(ms) {
  const line = (first) => [1, 21].map((rows) => [rows, (first * (19 + rows)) / 20]);
  return { passMs: line(ms), contextMs: line(ms / 5000), prefillRowMs: ms / 20 };
}

/** The same runner, with a latency model that has fixed timings and learns nothing from the passes that it sees. */
export function withFixedLatency(runner, role = 'target') {
  return { ...runner, latency: new LatencyModel(fixedProfile(role === 'target' ? 1000 : 200), 'none') };
}
