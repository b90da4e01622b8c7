import { z } from 'zod';
import { TREE_POLICIES, type TreePolicyName } from '../decoding/policies/index.js';
import { MAX_TREE_NODES } from '../decoding/token-tree.js';
import { inGroup } from './groups.js';
import { atMost, oneOf, option, orAuto, real, text, toggle, type Values, whole } from './option.js';
import { MAX_SEED, MIN_SEED } from './seed.js';

const MAX_STOPS = 16;
const MAX_STOP_LENGTH = 256;
const MAX_STOP_TOKENS = 64;
const MAX_BIASES = 1024;
export const MAX_PRIORITY = 100;
/** The most completions in one request, over all its prompts. */
export const MAX_COMPLETIONS = 128;

const penalty = real(z.number().min(-2).max(2), 'from -2 to 2');
const seed = {
  ...whole(0),
  schema: z.union([z.int(), z.bigint().min(MIN_SEED).max(MAX_SEED)]),
  expected: `a whole number from ${MIN_SEED} to ${MAX_SEED}`,
};
const stops = {
  ...text('TEXT'),
  schema: atMost(MAX_STOPS, z.array(z.string().min(1).max(MAX_STOP_LENGTH))),
  kind: 'repeated' as const,
  expected: `a list of at most ${MAX_STOPS} strings of 1 to ${MAX_STOP_LENGTH} characters`,
};
const stopTokens = {
  ...whole(0),
  schema: atMost(MAX_STOP_TOKENS, z.array(whole(0).schema)),
  kind: 'list' as const,
  expected: `a list of at most ${MAX_STOP_TOKENS} token ids`,
};

const biases = {
  ...text('JSON'),
  schema: atMost(
    MAX_BIASES,
    z.record(z.string().regex(/^(0|[1-9]\d{0,8})$/), z.number().min(-100).max(100)),
  ) as z.ZodType<Readonly<Record<number, number>>>,
  expected: `a map of at most ${MAX_BIASES} token ids to numbers from -100 to 100`,
};

/** More options of a request in the APIs. The command line has only `priority`. */
export const REQUEST_OPTIONS = inGroup('Using a server', {
  n: option(whole(1, MAX_COMPLETIONS), 'How many completions to generate for each prompt', 1),
  logitBias: option(biases, 'A number to add to the logit of each of these tokens', {}),
  priority: option(
    whole(-MAX_PRIORITY, MAX_PRIORITY),
    "The request's priority among those of the same API key. Lower ones start first",
    0,
  ),
});

/** The options that decide a request's text. */
export const GENERATION_OPTIONS = inGroup('Sampling', {
  maxTokens: option(whole(1), 'The most tokens to generate', 128),
  minTokens: option(whole(0), 'End tokens and stop strings have no effect until this many tokens are out', 0),
  temperature: option(real(z.number().min(0).max(100), 'from 0 to 100'), 'The sampling temperature; 0 is greedy', 1),
  topK: option(whole(-1), 'Sample only among this many of the likeliest tokens; 0 or -1 allows all', 0),
  topP: option(
    real(z.number().min(0).max(1), 'from 0 to 1'),
    'Sample only among the fewest likeliest tokens that together hold this much probability',
    1,
  ),
  minP: option(
    real(z.number().min(0).max(1), 'from 0 to 1'),
    "Drop tokens whose probability is under this share of the likeliest token's",
    0,
  ),
  repetitionPenalty: option(
    real(z.number().gt(0).max(100), 'above 0 and at most 100'),
    'A value above 1 discourages tokens that are already in the prompt or the output',
    1,
  ),
  presencePenalty: option(penalty, 'Subtract this from the logit of each token that is already in the output', 0),
  frequencyPenalty: option(penalty, "Subtract this from a token's logit for each time that it is in the output", 0),
  seed: option(seed, 'The random seed. One seed gives the same text with any drafter. The default is a random one'),
  stop: option(stops, 'End the text before this string; may be repeated', []),
  stopTokenIds: option(stopTokens, 'End the text before any of these tokens, even with --ignore-eos', []),
  ignoreEos: option(toggle, 'Keep generating past end-of-sequence tokens', false),
  logprobs: option(whole(0, 20), "Report each token's log-probability, and this many alternatives; needs --json"),
  truncatePromptTokens: option(whole(1), 'Keep only this many tokens from the end of the prompt'),
});

/** The options that decide only a request's speed. A server has defaults for them, which a request may override. */
export const TREE_OPTIONS = inGroup('Drafting', {
  treePolicy: option(
    oneOf(Object.keys(TREE_POLICIES) as TreePolicyName[]),
    'How the drafter grows each tree of guesses',
    'auto',
  ),
  treeSize: option(
    orAuto(whole(0, MAX_TREE_NODES)),
    'How many tokens to draft in each round; auto sizes each tree from measured costs',
    'auto',
  ),
});

/** On the wire, this tree size stands for `auto`. */
export const AUTO_TREE_SIZE = -1;

export type GenerationOptions = Values<typeof GENERATION_OPTIONS>;
export type RequestOptions = Values<typeof REQUEST_OPTIONS>;
export type TreeOptions = Values<typeof TREE_OPTIONS>;
