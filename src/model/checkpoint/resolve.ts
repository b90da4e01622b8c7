import fs from 'node:fs';
import path from 'node:path';
import { OutriderError } from '../../errors.js';
import { readArchitecture } from '../families/index.js';
import type { HubSettings, Reporter } from '../settings.js';
import { HubRepository } from './hub-repository.js';
import type { ModelSource } from './layout.js';
import * as layout from './layout.js';

const HUB_ID = /^(\w[\w.-]*\/)?\w[\w.-]*$/;
const SMALL_FILES = [layout.GENERATION_CONFIG, layout.TOKENIZER_CONFIG, layout.SPECIAL_TOKENS, layout.CHAT_TEMPLATE];

interface Wanted {
  readonly weights?: boolean;
  /** Tells from its config that a repository is not a language model, and is wanted for its weights alone. */
  readonly isOtherKind?: (source: ModelSource) => boolean;
}

async function fetchModel(id: string, hub: HubSettings, reporter: Reporter, wanted: Wanted): Promise<ModelSource> {
  const repository = await HubRepository.open(hub, id);
  const source = { name: id, folder: repository.folder };
  const fetch = (name: string) => repository.fetch(name, reporter);
  await fetch(layout.CONFIG);
  if (!wanted.isOtherKind?.(source)) {
    // An unsupported model is refused before its weights are downloaded.
    readArchitecture(source);
    await Promise.all(SMALL_FILES.map(fetch));
    if (!(await fetch(layout.TOKENIZER))) await Promise.all([layout.VOCABULARY, layout.MERGES].map(fetch));
  }
  if (wanted.weights === false) return source;
  if (!(await fetch(layout.WEIGHTS)) && (await fetch(layout.WEIGHT_INDEX))) {
    for (const shard of layout.shardNames(source.folder)) await fetch(shard);
  }
  repository.markCurrent();
  return source;
}

/** Finds a folder, or brings a hub model into the cache. A folder wins over a hub id of the same name. */
export async function resolveModel(
  name: string,
  hub: HubSettings,
  reporter: Reporter,
  wanted: Wanted = {},
): Promise<ModelSource> {
  const found = fs.statSync(name, { throwIfNoEntry: false });
  if (found?.isDirectory()) return { name, folder: path.resolve(name) };
  if (found) throw new OutriderError('INVALID_ARGUMENT', `model ${name} is a file; give the checkpoint's folder`);
  if (HUB_ID.test(name)) return fetchModel(name, hub, reporter, wanted);
  throw new OutriderError(
    'NOT_FOUND',
    `model ${JSON.stringify(name)} was not found: it is neither a folder nor a hub id`,
  );
}
