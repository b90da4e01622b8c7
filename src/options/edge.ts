import { z } from 'zod';
import { oneOf, option, text, toggle, type Values, whole } from './option.js';

/** What a request to an edge client has besides those of any other. */
export const EDGE_OPTIONS = {
  lockStep: option(toggle, 'The server waits for a tree before every pass: slower, but with fewer passes', false),
  offline: option(
    oneOf(['continue', 'wait', 'fail']),
    'When the link drops: go on alone with unverified tokens, wait, or fail; continue if not given, or with --logprobs wait',
  ),
  unverified: option(
    oneOf(['correct', 'keep']),
    'What becomes of the unverified tokens when the link returns',
    'correct',
  ),
  privateSuffix: option<string | readonly number[]>(
    { ...text('TEXT'), schema: z.union([z.string().min(1), z.array(z.uint32()).min(1)]), secret: true },
    'The end of the prompt, which stays on this machine with all that follows; the drafter alone then writes the text',
  ),
};

export type EdgeOptions = Values<typeof EDGE_OPTIONS>;

/** A server with nothing to say is heard from every 250 ms. */
export const LINK_TIMEOUT = option(
  { ...whole(500), placeholder: 'MS' },
  'How long the server may be silent before the link counts as down',
  1500,
);
