// SALF, "stopping at low further gains" (Algorithm 2 of the SALF and TALF paper): expand the best
// unexpanded nodes of any depth, a batch at a time, until a batch's scores sum to under `threshold`.
// Unlike the printed algorithm it also stops on an empty batch, and holds the root once.
import { totalScore } from '../candidate-tree.js';
import type { TreePolicy } from './tree-policy.js';

export function salf(threshold = 0.3, batchSize = 3): TreePolicy {
  return function* (tree, { size }) {
    for (;;) {
      const batch = tree.frontier(size - 1).slice(0, batchSize);
      if (batch.length === 0 || totalScore(batch) < threshold) return tree.ranked.slice(0, size);
      yield batch;
    }
  };
}
