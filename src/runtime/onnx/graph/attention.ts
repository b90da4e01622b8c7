// Attention that appends to the KV cache in place.
//
// The QKV projection is cut into pieces as wide as a key: for each row, its queries (one piece for each
// head of a group), its key and its value. One Gather orders the pieces by sequence, and one Split deals
// them out. The new keys and values are graph outputs, and the caller binds those to the end of the very
// memory that it feeds as the cache. The queries leave the same Split, so attention runs after the write.
import { type Architecture, groupSize, type Heads, kvWidth } from '../../../model/families/architecture.js';
import type { GraphBuilder, Value } from './builder.js';
import { type GraphShape, PORTS } from './ports.js';

export function normaliseHeads(graph: GraphBuilder, model: Heads, layer: number | string, qkv: Value): Value {
  const { heads, kvHeads, headSize, epsilon } = model;
  const parts = [graph.fresh(), graph.fresh(), graph.fresh()];
  const byHead = graph.reshape(qkv, [-1, heads + 2 * kvHeads, headSize]);
  graph.op('Split', [byHead, graph.constant('int64', [heads, kvHeads, kvHeads])], { axis: 1 }, parts);
  const normalised = parts.map((part, index) => {
    const gain = graph.weight(`${layer}.head_norm.${index}`);
    return gain ? graph.op('RMSNormalization', [part, gain], { epsilon: { float: epsilon } }) : part;
  });
  return graph.op('Concat', normalised, { axis: 1 });
}

/**
 * Attends for the lanes, or sequences, from `from` up to `to`, of which the first is in use. Halving the range keeps
 * unused lanes nearly free.
 */
function usedLanes(
  graph: GraphBuilder,
  width: number,
  from: number,
  to: number,
  attend: (lane: number) => Value,
): Value {
  if (to - from === 1) return attend(from);
  // Lane 0 stands alone, so that a single sequence pays for one branch only.
  const middle = from === 0 ? 1 : (from + to) >> 1;
  const later = graph.choose(
    graph.input(PORTS.active(middle), 'bool'),
    () => usedLanes(graph, width, middle, to, attend),
    () => graph.op('Identity', [graph.constant('float32', [], [1, 0, width])]),
  );
  return graph.op('Concat', [usedLanes(graph, width, from, middle, attend), later], { axis: 1 });
}

export function attention(
  graph: GraphBuilder,
  model: Architecture,
  shape: GraphShape,
  layer: number,
  qkv: Value,
): Value {
  const width = kvWidth(model);
  const projected = model.layers[layer]?.headNorms ? normaliseHeads(graph, model, layer, qkv) : qkv;
  let pieces = graph.op('Gather', [graph.reshape(projected, [1, -1, width]), graph.input(PORTS.pieces, 'int32')], {
    axis: 1,
  });
  if (model.positions.kind === 'rotary') {
    const angles = [graph.input(PORTS.cos), graph.input(PORTS.sin)];
    pieces = graph.op('RotaryEmbedding', [pieces, ...angles], { num_heads: model.kvHeads });
  }

  const tensors = [2 * layer, 2 * layer + 1];
  const queries = Array.from({ length: shape.sequences }, () => graph.fresh());
  const parts = queries.flatMap((query, lane) => [
    query,
    ...tensors.map((tensor) => graph.output(PORTS.appended(lane, tensor))),
  ]);
  graph.op('Split', [pieces, graph.input(PORTS.partSizes, 'int64')], { axis: 1 }, parts);

  // A group's query heads are rows here, so each key head is read once.
  const heads = { q_num_heads: model.kvHeads, kv_num_heads: model.kvHeads };
  let attended = usedLanes(graph, width, 0, shape.sequences, (lane) => {
    const cache = tensors.map((tensor) => graph.input(PORTS.cache(lane, tensor)));
    return graph.op('Attention', [queries[lane]!, ...cache, graph.input(PORTS.mask(lane))], heads);
  });
  if (shape.exact) attended = graph.op('Gather', [attended, graph.input(PORTS.attended, 'int32')], { axis: 1 });
  return graph.reshape(attended, [-1, groupSize(model) * width]);
}
