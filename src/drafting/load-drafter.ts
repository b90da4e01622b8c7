import { pathToFileURL } from 'node:url';
import { messageOf, OutriderError } from '../errors.js';
import { loadRunner } from '../model/runner.js';
import { SILENT } from '../model/settings.js';
import type { Drafter, DrafterContext } from './drafter.js';
import type { DrafterSpec } from './drafter-spec.js';
import { ModelDrafter } from './drafters/model-drafter.js';
import { NgramDrafter } from './drafters/ngram.js';
import { SelfDrafter } from './drafters/self.js';

async function importDrafter(file: string, context: DrafterContext): Promise<Drafter> {
  try {
    const { default: create } = await import(pathToFileURL(file).href);
    const drafter = typeof create === 'function' ? await create(context) : undefined;
    if (typeof drafter?.name === 'string' && typeof drafter.expand === 'function') return drafter;
    throw new Error('its default export must be a function that returns an object with a name and expand()');
  } catch (error) {
    throw new OutriderError('INVALID_ARGUMENT', `drafter module ${file} cannot be used: ${messageOf(error)}`);
  }
}

export async function loadDrafter(spec: DrafterSpec, context: DrafterContext): Promise<Drafter> {
  switch (spec.kind) {
    case 'ngram':
      return new NgramDrafter();
    case 'self':
      return new SelfDrafter(spec.name, await loadRunner(spec.runner, SILENT), context.vocabSize);
    case 'model':
      return new ModelDrafter(spec.name, await loadRunner(spec.runner, SILENT), context.vocabSize);
    case 'module':
      return importDrafter(spec.file, context);
  }
}
