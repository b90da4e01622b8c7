import { loadRunner } from '../model/runner.js';
import { SILENT } from '../model/settings.js';
import type { Drafter, DrafterContext } from './drafter.js';
import type { DrafterSpec } from './drafter-spec.js';
import { ModelDrafter } from './drafters/model-drafter.js';
import { importDrafter } from './drafters/module.js';
import { NgramDrafter } from './drafters/ngram.js';
import { SelfDrafter } from './drafters/self.js';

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
