// Reads a config's rotary positions, with any scaling that stretches them over a longer context.
import { log, pow } from '../../decoding/portable-math.js';
import type { Rotary } from './architecture.js';
import type { Config } from './config.js';

/** What a scaling starts from. `section` is the part of the config that names it. */
interface Unscaled {
  readonly config: Config;
  readonly section: Config;
  readonly theta: number;
  readonly frequencies: readonly number[];
}

type Scaling = (unscaled: Unscaled) => Pick<Rotary, 'frequencies' | 'amplitude'>;

const withinOne = (value: number) => Math.max(0, Math.min(1, value));
const blend = (frequency: number, kept: number, factor: number) => frequency * (kept + (1 - kept) / factor);

/** The context that the model was first trained on, and how many times as long it has been made. */
function stretchOf({ config, section }: Unscaled): { original: number; factor: number } {
  const field = 'original_max_position_embeddings';
  const context = config.count('max_position_embeddings');
  const original = config.count(field, section.count(field, context));
  return { original, factor: section.number('factor', context / original) };
}

/** Llama 3 slows the low frequencies, keeps the high ones and blends those between. */
const llama3: Scaling = ({ section, frequencies }) => {
  const low = section.number('low_freq_factor');
  const high = section.number('high_freq_factor');
  const scale = (frequency: number) => {
    const turns = (section.number('original_max_position_embeddings') * frequency) / (2 * Math.PI);
    return blend(frequency, withinOne((turns - low) / (high - low)), section.number('factor'));
  };
  return { frequencies: frequencies.map(scale) };
};

/** YaRN (arXiv:2309.00071) blends by a pair's index, and makes attention sharper. */
const yarn: Scaling = (unscaled) => {
  const { section, theta, frequencies } = unscaled;
  const { original, factor } = stretchOf(unscaled);
  const pairThatTurns = (turns: number) => (frequencies.length * log(original / (2 * Math.PI * turns))) / log(theta);
  const fast = pairThatTurns(section.number('beta_fast', 32));
  const slow = pairThatTurns(section.number('beta_slow', 1));
  const rounds = section.flag('truncate', true);
  const first = Math.max(0, rounds ? Math.floor(fast) : fast);
  const last = Math.min(2 * frequencies.length - 1, rounds ? Math.ceil(slow) : slow);
  const sharpening = (strength: number) => 1 + 0.1 * strength * log(Math.max(1, factor));
  const usual =
    section.get('mscale') && section.get('mscale_all_dim')
      ? sharpening(section.number('mscale')) / sharpening(section.number('mscale_all_dim'))
      : sharpening(1);
  return {
    frequencies: frequencies.map((each, pair) =>
      blend(each, 1 - withinOne((pair - first) / (last - first || 0.001)), factor),
    ),
    amplitude: section.number('attention_factor', usual),
  };
};

/**
 * LongRoPE (arXiv:2402.13753) has a factor for each pair, in one list for short texts and one for long ones. Changing lists
 * part way would spoil the KV cache, so a model whose context is long takes the long list throughout.
 */
const longrope: Scaling = (unscaled) => {
  const { config, section, frequencies } = unscaled;
  const { original, factor } = stretchOf(unscaled);
  const isLong = config.count('max_position_embeddings') > original;
  const factors = section.numbers(isLong ? 'long_factor' : 'short_factor', frequencies.length);
  return {
    frequencies: frequencies.map((frequency, pair) => frequency / factors[pair]!),
    amplitude: section.number('attention_factor', Math.sqrt(1 + log(Math.max(1, factor)) / log(original))),
  };
};

const SCALINGS = new Map<unknown, Scaling>([
  ['default', ({ frequencies }) => ({ frequencies })],
  [
    'linear',
    ({ section, frequencies }) => ({ frequencies: frequencies.map((each) => each / section.number('factor')) }),
  ],
  ['llama3', llama3],
  ['yarn', yarn],
  ['longrope', longrope],
]);

/** How a family departs from Llama in reading its rotary positions. */
export interface RotaryDefaults {
  /** The base of the frequencies if the config has none. */
  readonly theta?: number;
  /** Whether `partial_rotary_factor` may leave some of a head's channels unrotated. */
  readonly mayBePartial?: boolean;
  /** The family's own names for scalings, with the usual name of each. */
  readonly aliases?: ReadonlyMap<unknown, string>;
}

/** Reads `rope_parameters`, or the older `rope_theta` and `rope_scaling`. */
export function rotaryOf(config: Config, headSize: number, defaults: RotaryDefaults = {}): Rotary {
  const section = config.section('rope_scaling') ?? config.section('rope_parameters') ?? config;
  const partial = 'partial_rotary_factor';
  if (!defaults.mayBePartial) for (const each of [config, section]) each.only({ [partial]: 1 });
  const pairs = Math.floor((headSize * Math.min(1, section.number(partial, config.number(partial, 1)))) / 2 + 1e-9);
  const typeField = section.get('rope_type') === undefined ? 'type' : 'rope_type';
  const type = section.get(typeField) ?? 'default';
  const scale = SCALINGS.get(defaults.aliases?.get(type) ?? type);
  if (!scale) throw section.unsupported(typeField, `; RoPE scaling may be ${[...SCALINGS.keys()].join(', ')}`);
  const theta = section.number('rope_theta', config.number('rope_theta', defaults.theta ?? 10_000));
  const unscaled = Array.from({ length: pairs }, (_, pair) => pow(theta, -pair / pairs));
  const { frequencies, amplitude } = scale({ config, section, theta, frequencies: unscaled });
  return {
    kind: 'rotary',
    frequencies: Array.from({ length: headSize / 2 }, (_, pair) => Math.fround(frequencies[pair] ?? 0)),
    ...(amplitude !== undefined && amplitude !== 1 && { amplitude }),
    ...(2 * pairs < headSize && { pairs }),
  };
}
