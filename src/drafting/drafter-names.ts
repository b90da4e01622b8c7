// The forms of `--draft` that do not name a folder or a hub repository.

/** The drafters that Outrider puts together itself. */
export const BUILT_IN_DRAFTERS = ['none', 'ngram', 'spectra', 'self', 'whiflash', 'auto'] as const;
export type BuiltInDrafter = (typeof BUILT_IN_DRAFTERS)[number];

/** The prefix and the suffix that combine a speculator with another drafter. */
export const STACKED = 'self+';
export const WITH_READER = '+reader';

export const isBuiltIn = (draft: string): draft is BuiltInDrafter => BUILT_IN_DRAFTERS.some((name) => name === draft);
export const isCombined = (draft: string): boolean => draft.startsWith(STACKED) || draft.endsWith(WITH_READER);
export const isModule = (draft: string): boolean => /\.[cm]?js$/.test(draft);
export const withoutReader = (draft: string): string =>
  draft.endsWith(WITH_READER) ? draft.slice(0, -WITH_READER.length) : draft;
