import { z } from 'zod';
import { RULE_NAMES, RULES } from '../decoding/acceptance/index.js';
import { MAX_BEAMS, MAX_DRAFTED_BEAMS, MAX_DRAFTED_STEPS } from '../decoding/beams/search-space.js';
import { nodesOf } from '../decoding/policies/k-ary.js';
import { MAX_TREE_NODES } from '../decoding/token-tree.js';
import { GENERATION_OPTIONS } from './generation.js';
import { inGroup } from './groups.js';
import { oneOf, option, real, text, toggle, type Values, whole } from './option.js';

/** The methods that need `--allow-lossy` on a server: the lossy acceptance rules, and relaxed beam search. */
export const LOSSY = [...RULE_NAMES.filter((name) => RULES[name].lossy), 'relaxed'];

/** Parses a value of `--candidates`, such as "4x2x1", into the number of children that a node has at each depth. */
export const widthsOf = (candidates: string): number[] => candidates.split('x').map(Number);

const kAryTree = {
  ...text('KxKx…'),
  schema: z
    .string()
    .refine((value) => /^[1-9]\d?(x[1-9]\d?){0,63}$/.test(value) && nodesOf(widthsOf(value)) <= MAX_TREE_NODES),
  expected: `text such as "4x2x1", for a tree of at most ${MAX_TREE_NODES} nodes`,
};

/** How a request's drafts are verified. */
export const ACCEPT_OPTIONS = inGroup('Research methods', {
  accept: option(
    oneOf(RULE_NAMES),
    "How the target accepts drafted tokens. exact keeps the seed's text, rejection keeps only the distribution, and mars and arc are lossy. The bound behind arc is no guarantee: on the models tried it holds only if arc accepts just the target's likeliest token, as outrider calibrate then arranges. The default is exact, or the server's setting",
  ),
  acceptThreshold: option(
    real(z.number().min(0).max(1), 'from 0 to 1'),
    'How strict --accept mars or arc is; 1 is the strictest. The default is 0.9 for mars and 0.3 for arc',
  ),
  candidates: option(
    kAryTree,
    'Draft a tree of fixed shape, in place of --tree-policy and --tree-size. 4x2x1 gives the root four children, each of those two, and each of those one',
  ),
  replacement: option(toggle, "With --accept rejection, draw each node's children with replacement", false),
});

/** The `--accept` flag of the commands that take no rule but `exact`. */
export const EXACT_ONLY_OPTIONS = inGroup('Research methods', {
  accept: option(oneOf(['exact']), 'The acceptance rule. This command takes only exact', 'exact'),
});

export const DEFAULT_BEAM_TOKENS = 8;

/** The options of a beam search. */
export const SEARCH_OPTIONS = inGroup('Beam search', {
  beams: option(whole(1, MAX_BEAMS), 'The number of beams, which is how many sequences are returned', 5),
  maxTokens: option(
    whole(1),
    `The most tokens in each sequence. The default is ${DEFAULT_BEAM_TOKENS}, or the length of the catalogue's longest item`,
  ),
  ignoreEos: GENERATION_OPTIONS.ignoreEos,
  truncatePromptTokens: GENERATION_OPTIONS.truncatePromptTokens,
  verify: option(
    oneOf(['strict', 'relaxed']),
    "How drafted beams are verified. strict gives plain beam search's result; relaxed samples the beams, and is lossy",
    'strict',
  ),
  seed: { ...GENERATION_OPTIONS.seed, help: 'The random seed for --verify relaxed. The default is a random one' },
  draftSteps: option(
    whole(0, MAX_DRAFTED_STEPS),
    'How many steps of the search to draft for each pass. By default, measured costs decide',
  ),
  draftBeams: option(
    whole(1, MAX_DRAFTED_BEAMS),
    'How many beams the drafter keeps. The default is a quarter more than --beams',
  ),
});

const isTextList = (value: unknown) =>
  Array.isArray(value) && value.length > 0 && value.every((item) => typeof item === 'string');

/** The fields with which a request restricts a beam search to a catalogue. */
export const CATALOGUE_OPTIONS = {
  catalogue: option(text('NAME'), "The name of one of the server's catalogues"),
  items: option(
    { ...text('TEXT'), schema: z.custom<string[]>(isTextList), expected: 'a list of at least one text' },
    'The items of a catalogue that the request brings itself',
    [],
  ),
};

export type AcceptOptions = Values<typeof ACCEPT_OPTIONS>;
export type SearchOptions = Values<typeof SEARCH_OPTIONS>;
