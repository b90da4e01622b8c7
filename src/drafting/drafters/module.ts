// Loads a user's drafter from a file, and checks what it returns, so that its mistakes get clear errors.

import { pathToFileURL } from 'node:url';
import { messageOf, OutriderError } from '../../errors.js';
import type { Drafter, DrafterContext } from '../drafter.js';
import type { DrafterKind } from './drafter-kind.js';

const LOAD_TIMEOUT_MS = 120_000;
const EXPAND_TIMEOUT_MS = 10_000;

async function withTimeout<T>(ms: number, work: T | Promise<T>): Promise<T> {
  let timer: NodeJS.Timeout | undefined;
  const late = new Promise<never>((_, reject) => {
    timer = setTimeout(() => reject(new Error(`it gave no answer in ${ms / 1000} s`)), ms);
  });
  return Promise.race([work, late]).finally(() => clearTimeout(timer));
}

/** Wraps the drafter's `expand`, so that it fails if it takes too long or makes a malformed guess. */
function checkExpansions(drafter: Drafter, vocabSize: number): void {
  const expand = drafter.expand.bind(drafter);
  drafter.expand = async (expansions) => {
    const guesses = await withTimeout(EXPAND_TIMEOUT_MS, expand(expansions));
    for (const guess of guesses.flat(2)) {
      if (guess?.token === guess?.token >>> 0 && guess.token < vocabSize && guess.chance >= 0) continue;
      throw new Error(
        `${drafter.name} guessed ${JSON.stringify(guess)}; a guess needs a token under ${vocabSize} and a chance`,
      );
    }
    return guesses;
  };
}

export async function importDrafter(file: string, context: DrafterContext): Promise<Drafter> {
  try {
    const { default: create } = await import(pathToFileURL(file).href);
    const drafter = typeof create === 'function' ? await withTimeout(LOAD_TIMEOUT_MS, create(context)) : undefined;
    if (typeof drafter?.name !== 'string' || typeof drafter.expand !== 'function') {
      throw new Error('its default export must be a function that returns an object with a name and expand()');
    }
    checkExpansions(drafter, context.vocabSize);
    return drafter;
  } catch (error) {
    throw new OutriderError('INVALID_ARGUMENT', `drafter module ${file} cannot be used: ${messageOf(error)}`);
  }
}

/** A module names its drafter itself, so the spec's name is only the file's. */
export const userModule: DrafterKind = {
  load: ({ name: file }, { folder, vocabSize }) => importDrafter(file, { folder, vocabSize }),
};
