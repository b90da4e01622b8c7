import { PRECISIONS } from '../../model/settings.js';
import { oneOf, option, text, type Values, whole } from './option.js';

/** What a coordinator's own workers load, and how they run it. */
export const STACK_OPTIONS = {
  model: option(text('MODEL'), 'The target: a hub id or a folder', 'openai-community/gpt2'),
  precision: option(oneOf(PRECISIONS), "The target's precision", 'f32'),
  draft: option(
    text('DRAFTER'),
    'auto, none, ngram, self, eagle, moa, a hub id, a folder or a .js module; a trained one may be NAME+reader or self+NAME',
    'auto',
  ),
  corpus: option(text('FILE'), 'A corpus for n-gram lookup and READER to search, from outrider corpus build'),
  draftPrecision: option(
    oneOf(PRECISIONS),
    "The draft model's precision; q8, or q4 for self beside a quantised target",
  ),
  threads: option(whole(1, 256), "The target's threads; one for each core if not given"),
  draftThreads: option(whole(1, 256), "The drafter's threads; as the target's if not given"),
  schedule: option(oneOf(['auto', 'serial']), 'How drafter and target take turns', 'auto'),
  accept: option(oneOf(['exact']), 'The acceptance rule', 'exact'),
  device: option(oneOf(['cpu']), "The target's device", 'cpu'),
  draftDevice: option(oneOf(['cpu']), "The drafter's device", 'cpu'),
  cacheDir: option(text('FOLDER'), 'Where converted models go; ~/.cache/outrider if not given'),
};

export type StackOptions = Values<typeof STACK_OPTIONS>;
