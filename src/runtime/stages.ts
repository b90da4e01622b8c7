// Cuts a pass into stages. Between two stages it may sum its update with the other shards, or call its hook.
import type { ModelPart } from '../model/part.js';

/** The blocks from `from` up to `to`. Block 2l is layer l's attention, and the next its MLP. */
export interface Segment {
  readonly from: number;
  readonly to: number;
  /**
   * What the segment gives: the logits, its last block's update, or, for an SPD drafter's track, all that its blocks
   * added.
   */
  readonly ending: 'head' | 'block' | 'track';
}

/** A segment, and what follows it. */
export interface Stage extends Segment {
  /** Whether the stage's update is summed over the shards. */
  readonly reduces: boolean;
  /** The layer before which the stage ends for the pass's hook, if it does. */
  readonly cut: number | undefined;
}

export function stagesOf({ architecture, split }: ModelPart, cuts: readonly number[], hasHead: boolean): Stage[] {
  const blocks = 2 * architecture.layers.length;
  const everyBlock = Array.from({ length: blocks }, (_, block) => block + 1);
  const ends = split ? { megatron: everyBlock, tracks: [blocks / 2, blocks] }[split] : cuts.map((layer) => 2 * layer);
  const stages = ends.map((to, index): Stage => {
    const cut = cuts.find((layer) => 2 * layer === to);
    return { from: ends[index - 1] ?? 0, to, ending: split === 'tracks' ? 'track' : 'block', reduces: !!split, cut };
  });
  const last: Stage = { from: ends.at(-1) ?? 0, to: blocks, ending: 'head', reduces: false, cut: undefined };
  return hasHead ? [...stages, last] : stages;
}
