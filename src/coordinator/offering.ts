import type { ModelSource } from '../model/checkpoint/layout.js';
import { readArchitecture } from '../model/families/index.js';
import { Tokenizer } from '../model/text/tokenizer.js';
import type { Offering } from '../services/completion/request.js';
import type { TreeOptions } from '../services/options/generation.js';
import type { ServiceSettings } from './settings.js';

/** What is on offer before any worker has reported. It reads no weights. */
export function offeringOf(
  source: ModelSource,
  { precision = '', treePolicy, treeSize }: TreeOptions & { precision: string | undefined },
  { servedModelName = source.name, chatTemplateText }: ServiceSettings,
): Offering {
  const [architecture, tokenizer] = [readArchitecture(source), new Tokenizer(source, chatTemplateText)];
  return { name: servedModelName, precision, architecture, tokenizer, treePolicy, treeSize, drafters: [] };
}
