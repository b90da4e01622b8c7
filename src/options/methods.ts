import { z } from 'zod';
import { RULE_NAMES, RULES } from '../decoding/acceptance/index.js';
import { MAX_BEAMS, MAX_DRAFTED_BEAMS, MAX_DRAFTED_STEPS } from '../decoding/beams/search-space.js';
import { nodesOf } from '../decoding/policies/k-ary.js';
import { MAX_TREE_NODES } from '../decoding/token-tree.js';
import { GENERATION_OPTIONS } from './generation.js';
import { oneOf, option, real, text, toggle, type Values, whole } from './option.js';

/** What an operator must allow: the lossy acceptance rules, and relaxed beam search. */
export const LOSSY = [...RULE_NAMES.filter((name) => RULES[name].lossy), 'relaxed'];

export const widthsOf = (candidates: string): number[] => candidates.split('x').map(Number);

const kAryTree = {
  ...text('KxKx…'),
  schema: z
    .string()
    .refine((value) => /^[1-9]\d?(x[1-9]\d?){0,63}$/.test(value) && nodesOf(widthsOf(value)) <= MAX_TREE_NODES),
  expected: `text such as "4x2x1", for a tree of at most ${MAX_TREE_NODES} nodes`,
};

/** How a request's drafts are verified. */
export const ACCEPT_OPTIONS = {
  accept: option(
    oneOf(RULE_NAMES),
    "The acceptance rule; exact, or a server's setting, if not given. rejection keeps the distribution but not the seed's text, and mars and arc are lossy",
  ),
  acceptThreshold: option(
    real(z.number().min(0).max(1), 'from 0 to 1'),
    'For mars and arc: 1 is strict; 0.9 and 0.3 if not given',
  ),
  candidates: option(kAryTree, "A k-ary tree in place of the policy and the size: each node's children, by depth"),
  replacement: option(toggle, "For rejection: draw a node's candidates with replacement", false),
};

/** For the commands that take no other rule. */
export const EXACT_ONLY = option(oneOf(['exact']), 'The acceptance rule', 'exact');

export const DEFAULT_BEAM_TOKENS = 8;

/** What decides a beam search. */
export const SEARCH_OPTIONS = {
  beams: option(whole(1, MAX_BEAMS), 'How many sequences', 5),
  maxTokens: option(
    whole(1),
    `The most tokens in each; ${DEFAULT_BEAM_TOKENS} if not given, or a catalogue's longest item's`,
  ),
  ignoreEos: GENERATION_OPTIONS.ignoreEos,
  truncatePromptTokens: GENERATION_OPTIONS.truncatePromptTokens,
  verify: option(
    oneOf(['strict', 'relaxed']),
    "strict gives plain beam search's result; relaxed samples the beams, and is lossy",
    'strict',
  ),
  seed: { ...GENERATION_OPTIONS.seed, help: 'For relaxed; random if not given' },
  draftSteps: option(whole(0, MAX_DRAFTED_STEPS), 'The steps to draft for each pass; from measured costs if not given'),
  draftBeams: option(whole(1, MAX_DRAFTED_BEAMS), "The drafter's beams; a quarter more than the target's if not given"),
};

const isTextList = (value: unknown) =>
  Array.isArray(value) && value.length > 0 && value.every((item) => typeof item === 'string');

/** How the APIs hold a search to a catalogue. */
export const CATALOGUE_OPTIONS = {
  catalogue: option(text('NAME'), "One of the server's"),
  items: option(
    { ...text('TEXT'), schema: z.custom<string[]>(isTextList), expected: 'a list of at least one text' },
    "One of the request's own",
    [],
  ),
};

export type AcceptOptions = Values<typeof ACCEPT_OPTIONS>;
export type SearchOptions = Values<typeof SEARCH_OPTIONS>;
