import type { ModelSource } from '../model/checkpoint/layout.js';
import { readArchitecture } from '../model/families/index.js';
import { Tokenizer } from '../model/text/tokenizer.js';
import type { Offering } from '../services/completion/request.js';
import type { TreeOptions } from '../services/options/generation.js';
import { ItemList } from '../services/search/item-list.js';
import type { ServiceSettings } from './settings.js';

/** What is on offer before any worker has reported. It reads no weights. */
export function offeringOf(
  source: ModelSource,
  { precision = '', treePolicy = 'auto', treeSize = 'auto' }: Partial<TreeOptions> & { precision: string | undefined },
  { servedModelName = source.name, chat, accept, allowLossy: lossy, itemLists }: ServiceSettings,
): Offering {
  const architecture = readArchitecture(source);
  const tokenizer = new Tokenizer(source, chat);
  const catalogues = new Map([...itemLists].map(([name, items]) => [name, new ItemList(items, tokenizer)]));
  const methods = { treePolicy, treeSize, accept, lossy, catalogues };
  return { name: servedModelName, precision, architecture, tokenizer, drafters: [], ...methods };
}
