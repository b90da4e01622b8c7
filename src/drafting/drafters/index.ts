// The registry of drafters. To add one, write a file in this folder that exports a `DrafterKind`, and list it here.
import type { DrafterKind } from './drafter-kind.js';
import { model } from './model-kind.js';
import { userModule } from './module.js';
import { ngram } from './ngram.js';
import { recycle } from './recycle.js';
import { self } from './self.js';
import { spectra } from './spectra.js';
import { speculator } from './speculator-kind.js';
import { spd } from './streaming.js';
import { whiflash } from './whiflash/drafter.js';

/** The drafters that `--draft` takes by name. */
export const BUILT_IN_DRAFTERS: Readonly<Record<string, DrafterKind>> = {
  ngram,
  recycle,
  spectra,
  self,
  whiflash,
};

/** All kinds. Those that are not built in are chosen by what `--draft` finds in a folder, on the hub or in a file. */
export const DRAFTER_KINDS: Readonly<Record<string, DrafterKind>> = {
  ...BUILT_IN_DRAFTERS,
  model,
  spd,
  speculator,
  module: userModule,
};
