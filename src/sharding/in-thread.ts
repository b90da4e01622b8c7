// Runs the shards after the first in the leader's own thread, where they take turns with it. This gives the same
// numbers as separate processes, for a drafter whose tracks share one process and for commands that only score text.
import type { Reporter } from '../model/settings.js';
import type { RunnerSpec, WeightSources } from '../runtime/runner-spec.js';
import { ShardFollower } from './follower.js';
import { linkInMemory, type ShardLink } from './link.js';
import { loadPart } from './load-part.js';

/**
 * Loads those shards, and returns the leader's links to them, by rank. Each shard releases its model when its link
 * closes.
 */
export async function loadShardsInThread(
  spec: RunnerSpec,
  sources: WeightSources,
  count: number,
  reporter: Reporter,
): Promise<ShardLink[]> {
  const links: ShardLink[] = [];
  for (let rank = 1; rank < count; rank++) {
    const [ours, theirs] = linkInMemory(`shard ${rank}`);
    const group = new ShardFollower(theirs, { rank, count });
    const model = await loadPart(spec, sources, { rank, count }, { group }, reporter);
    void group.serve(model).then(() => model.release());
    links.push(ours);
  }
  return links;
}
