// A probe is a short run of tokens that the drafter wants the target to run beside the tree, as if it followed the text.
// The target's likeliest tokens after each go back with the verdict. SPECTRA fills its n-gram pool this way.
import { rankLogits } from '../../decoding/ranking.js';
import { PROBE_ANSWERS, ROOT } from '../../decoding/token-tree.js';
import type { SequenceCache } from '../../runtime/sequence-cache.js';
import type { TokenIds } from '../../services/grpc/messages.js';

/** Queues a probe below the root. Only its last row gives logits. It returns false if the cache has no room. */
function queueProbe(cache: SequenceCache, probe: readonly number[]): boolean {
  let node: number | undefined = ROOT;
  return probe.every((token, depth) => {
    node = cache.branch(node!, token, depth === probe.length - 1);
    return node !== undefined;
  });
}

/** Queues as many of the probes as fit in `maxRows`, and returns for each whether it did. */
export function queueProbes(
  cache: SequenceCache,
  probes: readonly TokenIds[],
  maxRows: number,
  maxDepth: number,
): boolean[] {
  let room = maxRows;
  return probes.map(({ ids }) => {
    room -= ids.length;
    return room >= 0 && ids.length <= maxDepth && queueProbe(cache, ids);
  });
}

/** `logits` has a row for each probe that was queued. A probe that was not gets an empty answer. */
export function answerProbes(queued: readonly boolean[], logits: readonly Float32Array[]): TokenIds[] {
  let row = 0;
  return queued.map((wasQueued) => ({ ids: wasQueued ? rankLogits(logits[row++]!, PROBE_ANSWERS).tokens : [] }));
}
