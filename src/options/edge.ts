import { z } from 'zod';
import { inGroup } from './groups.js';
import { oneOf, option, text, toggle, type Values, whole } from './option.js';

/** The options that a request to an edge client has on top of the usual ones. */
export const EDGE_OPTIONS = inGroup('Edge clients', {
  lockStep: option(
    toggle,
    'Have the server wait for a draft before every pass, which is slower but takes fewer passes',
    false,
  ),
  offline: option(
    oneOf(['continue', 'wait', 'fail']),
    'What to do when the link drops: continue alone with unverified tokens, wait, or fail. The default is continue, or wait with --logprobs',
  ),
  unverified: option(
    oneOf(['correct', 'keep']),
    'What to do with unverified tokens when the link returns: have the server write them again, or keep them',
    'correct',
  ),
  privateSuffix: option<string | readonly number[]>(
    { ...text('TEXT'), schema: z.union([z.string().min(1), z.array(z.uint32()).min(1)]), secret: true },
    'An end for the prompt that never leaves this machine. The text after it stays here too, so the drafter alone writes it',
  ),
});

export type EdgeOptions = Values<typeof EDGE_OPTIONS>;

/** A server with nothing to send still sends a message every 250 ms, so the least timeout is twice that. */
export const LINK_TIMEOUT = option(
  { ...whole(500), placeholder: 'MS' },
  'How long the server may be silent before the link counts as down',
  1500,
);
