// Finds the trained drafter that a flag names, where no other form of `--draft` will do.
import fs from 'node:fs';
import { invalid } from '../../errors.js';
import type { ModelSource } from '../../model/checkpoint/layout.js';
import { adviceFor, findPair } from '../drafters/whiflash/find-router.js';
import { type DrafterSearch, findTrained, isSpd, SHIPPED_KINDS } from '../find-speculator.js';
import { isBuiltIn, isCombined, isModule } from './drafter-names.js';

/**
 * Throws for a form of `--draft` that is given where only something trained will do, and would otherwise be looked for
 * on the hub. `advice` says what to give in its place.
 */
export function refuseUntrained(name: string, advice: string): void {
  if (fs.existsSync(name) && fs.statSync(name).isDirectory()) return;
  if (isBuiltIn(name)) throw invalid(`${name} is a built-in choice for --draft, with no trained weights; ${advice}`);
  if (isCombined(name)) throw invalid(`${name} combines drafters, which only --draft can do; ${advice}`);
  if (isModule(name)) throw invalid(`${name} is a drafter module, with no trained weights; ${advice}`);
}

/** Finds the trained drafter that a flag names. It must be one that reads the target's features. */
export async function findSpeculator(name: string, search: DrafterSearch): Promise<ModelSource> {
  const advice = `give ${SHIPPED_KINDS.join(', ')} or a trained drafter's folder`;
  refuseUntrained(name, advice);
  const source = await findTrained(name, search, advice);
  if (isSpd(source)) throw invalid(`${name} reads tokens alone, so it takes no self+, +reader or --speculator`);
  return source;
}

/** Finds the two drafters that `--eagle` and `--block` name. */
export const findNamedPair: typeof findPair = async (names, search) => {
  for (const side of ['eagle', 'block'] as const) refuseUntrained(names[side], adviceFor(side));
  return findPair(names, search);
};
