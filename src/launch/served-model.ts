import type { ServiceSettings } from '../coordinator/settings.js';
import type { ModelSource } from '../model/checkpoint/layout.js';
import { readArchitecture } from '../model/families/index.js';
import { Tokenizer } from '../model/text/tokenizer.js';
import type { TreeOptions } from '../options/generation.js';
import { ItemList } from '../requests/search/item-list.js';
import type { ServedModel } from '../requests/validation.js';

/** Describes the served model as far as it is known before any worker has reported. It reads no weights. */
export function servedModelOf(
  source: ModelSource,
  { precision = '', treePolicy = 'auto', treeSize = 'auto' }: Partial<TreeOptions> & { precision: string | undefined },
  { servedModelName = source.name, chat, accept, allowLossy: lossy, itemLists }: ServiceSettings,
): ServedModel {
  const architecture = readArchitecture(source);
  const tokenizer = new Tokenizer(source, chat);
  const catalogues = new Map([...itemLists].map(([name, items]) => [name, new ItemList(items, tokenizer)]));
  return {
    name: servedModelName,
    precision,
    architecture,
    tokenizer,
    drafters: [],
    treePolicy,
    treeSize,
    accept,
    lossy,
    catalogues,
  };
}
