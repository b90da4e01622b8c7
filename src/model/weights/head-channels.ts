// The engines rotate channel i of a head with channel i + headSize / 2, and divide scores by √headSize. A model that does
// otherwise is brought to that form here, by reordering and scaling the channels of its queries and its keys alike.
import { type Architecture, rotaryIn } from '../families/architecture.js';

/** For each of a head's channels in the engine, its place in the checkpoint. It is undefined if the two are the same. */
export function channelOrder({ positions, headSize }: Architecture): number[] | undefined {
  if (positions.kind !== 'rotary' || (!positions.isInterleaved && positions.pairs === undefined)) return undefined;
  const half = headSize / 2;
  const { pairs = half, isInterleaved } = positions;
  return Array.from({ length: headSize }, (_, channel) => {
    const pair = channel % half;
    const side = Math.floor(channel / half);
    if (pair >= pairs) return pairs + pair + side * (half - pairs);
    return isInterleaved ? 2 * pair + side : pair + side * pairs;
  });
}

/** The factor for each channel of a query head and of a key head, in the engine's order. It is undefined if all are 1. */
export function channelScales(
  model: Architecture,
  layer: number,
): [query: Float32Array, key: Float32Array] | undefined {
  const { headSize, scales } = model;
  const { amplitude = 1, pairs = headSize / 2 } = rotaryIn(model, layer) ?? {};
  if (amplitude === 1 && scales?.scores === undefined) return undefined;
  const sharpening = scales?.scores === undefined ? 1 : scales.scores * Math.sqrt(headSize);
  const key = new Float32Array(headSize).map((_, channel) => (channel % (headSize / 2) < pairs ? amplitude : 1));
  return [key.map((factor) => factor * sharpening), key];
}
