import { pow } from '../../decoding/portable-math.js';
import type { Config } from './config.js';

/** Llama 3's RoPE scaling, which slows the low frequencies, keeps the high ones and blends those between. */
function llama3(scaling: Config, frequency: number): number {
  const low = scaling.number('low_freq_factor');
  const high = scaling.number('high_freq_factor');
  const turns = (scaling.number('original_max_position_embeddings') * frequency) / (2 * Math.PI);
  const kept = Math.max(0, Math.min(1, (turns - low) / (high - low)));
  return frequency * (kept + (1 - kept) / scaling.number('factor'));
}

const SCALINGS = new Map<unknown, (scaling: Config, frequency: number) => number>([
  ['default', (_, frequency) => frequency],
  ['linear', (scaling, frequency) => frequency / scaling.number('factor')],
  ['llama3', llama3],
]);

/**
 * The rotary frequency, in radians per position, of each pair of a head's channels. It reads `rope_parameters`, or the
 * older `rope_theta` and `rope_scaling`.
 */
export function rotaryFrequencies(config: Config, headSize: number): number[] {
  const scaling = config.section('rope_scaling') ?? config.section('rope_parameters') ?? config;
  for (const section of [config, scaling]) section.only({ partial_rotary_factor: 1 });
  const typeField = scaling.get('rope_type') === undefined ? 'type' : 'rope_type';
  const scale = SCALINGS.get(scaling.get(typeField) ?? 'default');
  if (!scale) throw scaling.unsupported(typeField, `; RoPE scaling may be ${[...SCALINGS.keys()].join(', ')}`);
  const theta = scaling.number('rope_theta', config.number('rope_theta', 10_000));
  return Array.from({ length: headSize / 2 }, (_, pair) =>
    Math.fround(scale(scaling, pow(theta, (-2 * pair) / headSize))),
  );
}
