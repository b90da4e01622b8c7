import { z } from 'zod';
import { PRECISIONS } from '../model/settings.js';
import { inGroup } from '../options/groups.js';
import { listOf, oneOf, option, real, text, type Values, whole } from '../options/option.js';
import { STACK_OPTIONS } from '../options/stack.js';

const device = {
  ...text('DEVICE'),
  schema: z.string().regex(/^(auto|cpu|mps|cuda(:\d+)?)$/),
  expected: 'auto, cpu, mps, cuda or cuda:N',
};

export const TRAIN_OPTIONS = {
  model: STACK_OPTIONS.model,
  cacheDir: STACK_OPTIONS.cacheDir,
  ...inGroup('Input and output', {
    out: option(text('FOLDER'), 'The folder to write. The default is trained-DRAFTER'),
    from: option(
      text('FOLDER'),
      'A speculator to train further on newly sampled text: its folder, or the name of one that ships. A block drafter may start from an eagle',
    ),
  }),
  ...inGroup('Training', {
    drafter: option(
      oneOf(['eagle', 'block', 'moa', 'spd', 'exit']),
      "The kind of drafter to train, or exit for the early exit's adapters",
      'eagle',
    ),
    minutes: option(
      real(z.number().positive().max(100_000), 'over 0, up to 100000'),
      'How many minutes to spend on sampling text and training',
      30,
    ),
    samplingShare: option(
      real(z.number().gt(0).lt(1), 'above 0 and below 1'),
      'The share of --minutes to spend on sampling text. A large model needs more, since it writes slowly',
      0.35,
    ),
    sampler: option(
      oneOf(['auto', 'native', 'pytorch']),
      "What runs the target to write the text: native is Outrider's own CPU kernels, and pytorch runs it on --device from weights in f32. auto takes native unless the device is a GPU",
      'auto',
    ),
    precision: option(oneOf(PRECISIONS), "The precision of the target's weights in the native sampler", 'q8'),
    steps: option(whole(1), 'Stop after this many training steps, if --minutes has not run out first'),
    learningRate: option(
      real(z.number().gt(0).max(1), 'above 0 and at most 1'),
      'The peak learning rate. The default is 0.0015, or 0.0003 for talf, gto and vsd',
    ),
    device: option(
      device,
      'The device to train on: cpu, cuda, cuda:N or mps. auto takes a GPU if there is one',
      'auto',
    ),
    threads: {
      ...STACK_OPTIONS.threads,
      help: 'How many threads sampling and training have. The default is one for each core',
    },
    seed: option(whole(0, 2 ** 30), 'The random seed for the sampled text and the initial weights', 0),
    diskGb: option(real(z.number().positive(), 'over 0'), 'The most disk space that the samples may take, in GB', 20),
    venv: option(
      text('FOLDER'),
      'The Python environment to use, which is made or completed as needed. By default it is in --cache-dir',
    ),
  }),
  ...inGroup('Research methods', {
    objective: option(
      oneOf(['distil', 'talf', 'gto', 'vsd', 'atspeed-s', 'atspeed-r']),
      'The training loss. talf, gto and vsd fine-tune an eagle on trees, and atspeed-s and atspeed-r align a drafter for beam search',
      'distil',
    ),
    beams: option(whole(2, 64), 'The number of beams that the atspeed objectives align the drafter for', 10),
    alignment: option(
      real(z.number().gt(0).max(1), 'above 0 and at most 1'),
      "The atspeed objectives' share of the loss",
      0.5,
    ),
    tli: option(whole(0, 1), "How many of the target's last layers a moa drafter reuses", 0),
    width: option(
      whole(1, 65_536),
      "The width of a moa drafter, which must be a multiple of the target's head size. The default is the target's own width, or about 768 if that is over 1024 and --tli is 0",
    ),
    tracks: option(whole(1, 8), 'How many parallel tracks an spd drafter has', 2),
    streams: option(whole(0, 4), 'How many lookahead streams an spd drafter has', 2),
    blockSize: option(
      whole(3, 16),
      "How many positions a block drafter's block has, the first known token included",
      5,
    ),
    blockLoss: option(
      listOf(oneOf(['decay', 'first-error', 'chain'])),
      'Extra losses that make a block drafter favour the start of its block',
      [],
    ),
  }),
};

/** Whether an objective trains on draft trees, as opposed to single next tokens. */
export const growsTrees = (objective: string): boolean => ['talf', 'gto', 'vsd'].includes(objective);
/** Whether an objective aligns the drafter for beam search. */
export const alignsBeams = (objective: string): boolean => objective.startsWith('atspeed');

export type TrainOptions = Values<typeof TRAIN_OPTIONS>;
