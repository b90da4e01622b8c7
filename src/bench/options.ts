import { RULE_NAMES } from '../decoding/acceptance/index.js';
import { MAX_DRAFTED_STEPS } from '../decoding/beams/search-space.js';
import { PRECISIONS } from '../model/settings.js';
import { GENERATION_OPTIONS, TREE_OPTIONS } from '../options/generation.js';
import { SEARCH_OPTIONS } from '../options/methods.js';
import { listOf, oneOf, option, orAuto, text, toggle, type Values, whole } from '../options/option.js';
import { MAX_BATCH, ROLE_OPTIONS } from '../options/service.js';
import { STACK_OPTIONS } from '../options/stack.js';
import { PEERS, type PeerName } from './peer-contestant.js';

const draftSteps = orAuto(whole(0, MAX_DRAFTED_STEPS));

/** Every combination of the lists is one configuration. */
export const BENCH_OPTIONS = {
  ...STACK_OPTIONS,
  precision: option(listOf(oneOf(PRECISIONS)), "The target's precisions", ['f32']),
  draft: option(listOf(STACK_OPTIONS.draft), 'The drafters; plain decoding always runs too', ['auto']),
  treePolicy: option(listOf(TREE_OPTIONS.treePolicy), 'The tree policies', ['auto']),
  treeSize: option(listOf(TREE_OPTIONS.treeSize), 'The tree sizes', ['auto']),
  accept: option(listOf(oneOf(RULE_NAMES)), 'The acceptance rules', ['exact']),
  variants: option(
    text('FILE'),
    'JSON Lines in place of the lists of drafters, trees and rules: each line has a name, a temperature if only one, and options by their flags',
  ),
  likelihood: option(toggle, "Also measure the target's log-likelihood of each text, and arc's coverage", false),
  schedule: option(listOf(STACK_OPTIONS.schedule), 'The schedules', ['auto']),
  mirrorFrom: option(
    listOf(STACK_OPTIONS.mirrorFrom),
    'For mirror: whose guesses the rollouts follow; both if not given',
    [],
  ),
  device: option(listOf(STACK_OPTIONS.device), "The target's devices, each with a plain baseline of its own", ['cpu']),
  draftDevice: option(listOf(STACK_OPTIONS.device), "The drafter's device for each of those", ['cpu']),
  tensorParallel: option(
    listOf(STACK_OPTIONS.tensorParallel),
    "The target's shard counts; the baseline has the first",
    [],
  ),
  draftTensorParallel: option(listOf(STACK_OPTIONS.draftTensorParallel), "The drafter's", [1]),
  draftStreams: option(listOf(STACK_OPTIONS.draftStreams), "How many of an spd drafter's lookahead streams to use", []),
  concurrency: option(listOf(whole(1, MAX_BATCH)), 'How many prompts run at once', [1]),
  temperature: option(listOf(GENERATION_OPTIONS.temperature), 'The temperatures', [0, 0.7]),
  maxTokens: option(whole(2), 'The most new tokens for each prompt', 128),
  ignoreEos: option(toggle, 'Go on past end tokens in a race with --chat, as every other benchmark does', false),
  seed: option(whole(0, 2 ** 30), "The first prompt's seed; each later prompt takes the next", 1),
  category: option(listOf(text('NAME')), 'Only these categories', []),
  every: option(whole(1), 'Only every Nth prompt of each category, from its first', 1),
  promptLength: option(
    listOf(whole(1)),
    'In place of the prompts, five cuts of their text at each of these lengths',
    [],
  ),
  peer: option(listOf(oneOf(Object.keys(PEERS) as PeerName[])), 'Other engines to run', []),
  assistant: option(text('MODEL'), 'The small model for llama.cpp-speculative and transformers-assisted'),
  fidelity: option(toggle, "Also measure each engine and precision's KL divergence from f32", false),
  rows: option(listOf(whole(1, 1024)), "Time the target's passes over these numbers of rows, in place of the race", []),
  context: option(listOf(whole(0)), 'For --rows: the tokens that are cached before them', [256]),
  network: option(
    listOf(text('PROFILE')),
    'Race edge clients over these simulated links, such as 4g and 5g, against one server',
    [],
  ),
  cutAfter: option(
    listOf(whole(1)),
    'For --network: also score texts that are finished offline after this many tokens',
    [],
  ),
  beams: option(listOf(SEARCH_OPTIONS.beams), 'Race beam searches of these widths, in place of texts', []),
  verify: option(listOf(oneOf(['strict', 'relaxed'])), 'For --beams: the verifications', ['strict']),
  draftSteps: option(listOf(draftSteps), 'For --beams: the steps to draft for each pass', ['auto']),
  catalogue: option(text('FILE'), 'For --beams: the valid items, one a line'),
  load: option(
    listOf(oneOf(['streams', 'redis', 'prefix', 'neighbour', 'soak'])),
    'Run these load tests in place of the race',
    [],
  ),
  streams: option(listOf(whole(1, MAX_BATCH)), 'For --load streams: how many at once', [1, 4, 16, 32]),
  rounds: option(whole(1), 'For --load: how often the prompts are gone through', 1),
  redis: {
    ...ROLE_OPTIONS.redis,
    help: 'For --load redis, soak and optionally neighbour: a Redis to use, under a cluster name of its own',
  },
  requests: option(whole(1), 'For --load soak: how many', 2000),
  attackSeconds: option(
    { ...whole(1), placeholder: 'SECONDS' },
    'For --load neighbour: the least time to attack for',
    60,
  ),
  killEvery: option({ ...whole(1), placeholder: 'SECONDS' }, 'For --load soak: how often a worker is killed', 30),
};

export type BenchOptions = Values<typeof BENCH_OPTIONS>;
