import { z } from 'zod';
import { MAX_KAPPA } from '../decoding/early-exit.js';
import { POOL_SIZE, SPECTRA_PARTS } from '../decoding/spectra/pool.js';
import { DEVICE_PATTERN } from '../model/device.js';
import { ENGINES, PRECISIONS } from '../model/settings.js';
import { COST_MODEL_NAMES } from '../runtime/cost-models.js';
import { listOf, oneOf, option, real, text, toggle, type Values, whole } from './option.js';

const device = {
  ...text('DEVICE'),
  schema: z.string().regex(DEVICE_PATTERN),
  expected: 'cpu, cpu:CORES (such as cpu:0-3,8), webgpu, cuda:N, tensorrt:N, dml:N, coreml or qnn',
};
const address = {
  ...text('HOST:PORT'),
  schema: z.string().refine((value) => /^[^\s/]+:[1-9]\d*$/.test(value) && Number(value.split(':').at(-1)) < 2 ** 16),
  expected: 'HOST:PORT',
};

export const MAX_SHARDS = 64;

/** What a coordinator's own workers load, and how they run it. */
export const STACK_OPTIONS = {
  model: option(text('MODEL'), 'The target: a hub id or a folder', 'openai-community/gpt2'),
  precision: option(oneOf(PRECISIONS), "The target's precision", 'f32'),
  engine: option(
    oneOf(['auto', ...ENGINES]),
    "What runs the models: Outrider's own CPU kernels, or ONNX Runtime; auto is native on a CPU that has tuned kernels",
    'auto',
  ),
  draft: option(
    text('DRAFTER'),
    'auto, none, ngram, spectra, self, eagle, block, moa, whiflash, a hub id, a folder or a .js module; a trained one may be NAME+reader or self+NAME',
    'auto',
  ),
  corpus: option(text('FILE'), 'A corpus for n-gram lookup, READER and SPECTRA to search, from outrider corpus build'),
  spectraPool: option(
    whole(0, POOL_SIZE),
    "The sequences in SPECTRA's pool; by their cost if not given, or all with a fixed tree",
  ),
  spectraWithout: option(oneOf(SPECTRA_PARTS), 'A part of SPECTRA to leave out, for an ablation'),
  router: option(text('FILE'), 'For whiflash, from outrider router build; the one that ships if not given'),
  routeBy: option(
    oneOf(['entropy', 'learned']),
    "For whiflash: the target's entropy, or the learned router",
    'learned',
  ),
  routeThreshold: option(
    real(z.number(), 'that is finite'),
    "For whiflash: over this a round is the eagle's; the router's if not given",
  ),
  draftPrecision: option(
    oneOf(PRECISIONS),
    "The draft model's precision; q4 for a smaller model on the native engine and for self beside a quantised target, and otherwise q8",
  ),
  draftStreams: option(whole(0, 4), "How many of an spd drafter's lookahead streams to use; all if not given"),
  threads: option(whole(1, 256), "The target's threads, in each shard; one for each of its cores if not given"),
  draftThreads: option(whole(1, 256), "The drafter's threads; as the schedule chooses if not given"),
  schedule: option(oneOf(['auto', 'serial', 'mirror']), 'Whether drafter and target take turns, or overlap', 'auto'),
  mirrorFrom: option(
    oneOf(['both', 'drafter', 'exit']),
    "Whose guesses at the verdict the rollouts follow; both under --schedule mirror, and the drafter's under auto",
  ),
  kappa: option(whole(1, MAX_KAPPA), 'How many candidates the early exit sends for each position', 8),
  exitLayer: option(whole(1, 1024), 'How many layers run before the early exit; half if not given'),
  exitAdapter: option(text('FOLDER'), 'From outrider train --drafter exit; auto for one that ships, or none', 'auto'),
  costModel: option(
    oneOf(COST_MODEL_NAMES),
    "How the target's passes are predicted: from a measured table, or by BASTION's roofline",
    'measured',
  ),
  calibration: option(
    text('FILE'),
    "For the arc rule, from outrider calibrate; auto for the cache's, made if need be, which is also the default where arc is allowed",
  ),
  device: option(device, "The target's device; cpu:CORES pins it to those cores", 'cpu'),
  draftDevice: option(device, "The drafter's device", 'cpu'),
  buckets: option(toggle, "Pad the target's passes to a few fixed shapes, as on coreml and qnn", false),
  draftBuckets: option(toggle, 'The same for the drafter', false),
  tensorParallel: option(whole(1, MAX_SHARDS), 'How many processes the target is split over; 1 if not given'),
  shards: option(listOf(address), "The target's shards after the first, if they run elsewhere as outrider shard", []),
  draftTensorParallel: option(whole(1, MAX_SHARDS), 'The same count for the drafter: for spd, 1 or its tracks', 1),
  cacheDir: option(text('FOLDER'), 'Where converted models go; ~/.cache/outrider if not given'),
};

export type StackOptions = Values<typeof STACK_OPTIONS>;
