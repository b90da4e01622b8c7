// The forms of `--draft` that do not name a folder or a hub repository.
import { BUILT_IN_DRAFTERS } from '../drafters/index.js';

export const BUILT_IN_NAMES: readonly string[] = ['none', ...Object.keys(BUILT_IN_DRAFTERS), 'auto'];

/** `self+SPECULATOR` lets the speculator draft for `self`. */
export const STACKED = 'self+';
/** `SPECULATOR+reader` adds READER's retrieval to the speculator. */
export const WITH_READER = '+reader';

export const isBuiltIn = (draft: string): boolean => BUILT_IN_NAMES.includes(draft);
export const isCombined = (draft: string): boolean => draft.startsWith(STACKED) || draft.endsWith(WITH_READER);
export const isModule = (draft: string): boolean => /\.[cm]?js$/.test(draft);
export const withoutReader = (draft: string): string =>
  draft.endsWith(WITH_READER) ? draft.slice(0, -WITH_READER.length) : draft;
