// Megatron's tensor parallelism (Shoeybi et al., 2019), as a transform of an unchanged model. A shard has some of the
// attention heads and some of the MLP's channels: the rows of the matrices that make them, and the columns of those
// that read them. The embeddings and the head are split by vocabulary.

import { invalid } from '../errors.js';
import type { Checkpoint } from '../model/checkpoint/checkpoint.js';
import { checkpointEmbedder } from '../model/embedder.js';
import { type Architecture, EXPERT_SIZE_STEP, groupSize, isGated } from '../model/families/architecture.js';
import type { ModelPart } from '../model/part.js';
import type { WeightSelection } from '../model/weights/convert.js';
import type { ShardRank } from '../runtime/collective.js';

/** Throws unless the model can be split into `count` equal shards. `flag` and `model` are for the message. */
export function checkShardCount(
  { kvHeads, mlpSize, experts }: Architecture,
  count: number,
  flag: string,
  model: string,
): void {
  const counts = Array.from({ length: kvHeads }, (_, index) => index + 1);
  const fitting = counts.filter(
    (each) => kvHeads % each === 0 && mlpSize % (each * (experts ? EXPERT_SIZE_STEP : 1)) === 0,
  );
  if (fitting.includes(count)) return;
  const reason = `it must divide the ${kvHeads} key-value heads and the ${mlpSize} MLP channels${experts ? `, in sets of ${EXPERT_SIZE_STEP}` : ''}`;
  throw invalid(`${flag} ${count} does not fit ${model}: ${reason}. The counts that fit are ${fitting.join(', ')}`);
}

function shareOf(length: number, { rank, count }: ShardRank): [from: number, to: number] {
  return [Math.floor((rank * length) / count), Math.floor(((rank + 1) * length) / count)];
}

/**
 * The indexes of a shard's share of an axis that is made of `pieces` equal parts. It has the same share of each part.
 */
function indexes(length: number, pieces: number, shard: ShardRank): Int32Array {
  const [from, to] = shareOf(length / pieces, shard);
  const size = to - from;
  return new Int32Array(pieces * size).map((_, at) => Math.floor(at / size) * (length / pieces) + from + (at % size));
}

/**
 * Chooses a shard's slice of each projection. Queries are stored as one piece for each member of a group, each as wide
 * as the keys.
 */
export function megatronSelection(model: Architecture, shard: ShardRank): WeightSelection {
  return (name, { rows, columns }) => {
    const [layer, kind] = name.split('.');
    if (kind === 'qkv') return { rows: indexes(rows, groupSize(model) + 2, shard) };
    if (kind === 'up') return { rows: indexes(rows, (isGated(model) ? 2 : 1) * (model.experts?.count ?? 1), shard) };
    if (layer === 'head') return { rows: indexes(rows, 1, shard) };
    // The shards' outputs of `out` and `down` are summed, so only one shard adds the bias.
    return { columns: indexes(columns, kind === 'out' ? groupSize(model) : 1, shard), unbiased: shard.rank > 0 };
  };
}

export function megatronPart(checkpoint: Checkpoint, shard: ShardRank): ModelPart {
  const { heads, kvHeads, mlpSize, vocabSize } = checkpoint.architecture;
  const { count } = shard;
  return {
    architecture: {
      ...checkpoint.architecture,
      heads: heads / count,
      kvHeads: kvHeads / count,
      mlpSize: mlpSize / count,
    },
    embedder: checkpointEmbedder(checkpoint, shareOf(vocabSize, shard)),
    split: 'megatron',
  };
}
