import { z } from 'zod';
import { listOf, oneOf, option, real, text, type Values, whole } from '../options/option.js';
import { STACK_OPTIONS } from '../options/stack.js';

const device = {
  ...text('DEVICE'),
  schema: z.string().regex(/^(auto|cpu|mps|cuda(:\d+)?)$/),
  expected: 'auto, cpu, mps, cuda or cuda:N',
};

export const TRAIN_OPTIONS = {
  model: STACK_OPTIONS.model,
  drafter: option(
    oneOf(['eagle', 'block', 'moa', 'spd', 'exit']),
    'What to train; exit is the early-exit adapters',
    'eagle',
  ),
  tli: option(whole(0, 1), "For moa: how many of the target's last layers it reuses", 0),
  tracks: option(whole(1, 8), 'For spd: its parallel tracks', 2),
  streams: option(whole(0, 4), 'For spd: its lookahead streams', 2),
  blockSize: option(whole(3, 16), 'For block: its positions, the anchor included', 5),
  blockLoss: option(
    listOf(oneOf(['decay', 'first-error', 'chain'])),
    'For block: the losses that favour its start',
    [],
  ),
  objective: option(
    oneOf(['distil', 'talf', 'gto', 'vsd', 'atspeed-s', 'atspeed-r']),
    'The loss; talf, gto and vsd fine-tune an eagle on trees, and the AtSpeed ones align a drafter for beam search',
    'distil',
  ),
  beams: option(whole(2, 64), 'For the AtSpeed objectives: the K to align for', 10),
  alignment: option(real(z.number().gt(0).max(1), 'above 0 and at most 1'), 'For those: their share of the loss', 0.5),
  out: option(text('FOLDER'), 'The speculator to write; trained-DRAFTER if not given'),
  from: option(
    text('FOLDER'),
    "A speculator's folder or shipped name, to train further on newly sampled text; a block may start from an eagle",
  ),
  minutes: option(real(z.number().positive().max(100_000), 'over 0, up to 100000'), 'For sampling and training', 30),
  steps: option(whole(1), 'End after this many steps of training, if the minutes last'),
  learningRate: option(
    real(z.number().gt(0).max(1), 'above 0 and at most 1'),
    'At its peak; 0.0015 if not given, or 0.0003 for talf, gto and vsd',
  ),
  device: option(device, 'cpu, cuda, cuda:N or mps; auto takes a GPU if there is one', 'auto'),
  threads: { ...STACK_OPTIONS.threads, help: "PyTorch's threads; one for each core if not given" },
  seed: option(whole(0, 2 ** 30), 'For the sampled text and the first weights', 0),
  diskGb: option(real(z.number().positive(), 'over 0'), 'The most that the samples may take on disk', 20),
  venv: option(text('FOLDER'), 'The Python environment, made or completed as needed; in the cache if not given'),
  cacheDir: STACK_OPTIONS.cacheDir,
};

export const growsTrees = (objective: string): boolean => ['talf', 'gto', 'vsd'].includes(objective);
export const alignsBeams = (objective: string): boolean => objective.startsWith('atspeed');

export type TrainOptions = Values<typeof TRAIN_OPTIONS>;
