// Fetches a GGUF model that is named as Ollama and llama.cpp name one: OWNER/REPO:Q4_K_M.
import fs from 'node:fs';
import path from 'node:path';
import { OutriderError } from '../../errors.js';
import { describeRepository } from '../checkpoint/hub-client.js';
import { HubRepository, snapshotsOf } from '../checkpoint/hub-repository.js';
import type { HubSettings, Reporter } from '../settings.js';
import { familyOf } from './config.js';
import { partsOf } from './view.js';

const TAGGED = /^(?:(?:hf|huggingface)\.co\/)?(\w[\w.-]*\/\w[\w.-]*)(?::(\w[\w.-]*))?$/;
const DEFAULT_TAG = 'Q4_K_M';
/** The mixes of types that always hold one that we do not run. */
const UNSUPPORTED_TAG = /^(Q[123]_|IQ[123]_|IQ4_XS|TQ|MXFP|NVFP)/i;
/** A file's name, or a folder's and a file's. */
const SAFE_NAME = /^(\w[\w.+-]*\/)?\w[\w.+-]*\.gguf$/i;
/** The end of the name of a whole file or of a first part. It captures the tag. */
const TAG_AT_END = /(?:^|[-./])([^-./]+?)(?:-00001-of-\d{5})?\.gguf$/i;

export interface GgufAddress {
  readonly id: string;
  /** A mix of types, such as Q4_K_M, or a file's whole name. */
  readonly tag: string;
}

/** Returns undefined unless the name has a tag, or is that of a repository of GGUF files. */
export function ggufAddressOf(name: string): GgufAddress | undefined {
  const [, id, tag] = TAGGED.exec(name) ?? [];
  return id && (tag || /[-_.]gguf$/i.test(id)) ? { id, tag: tag ?? DEFAULT_TAG } : undefined;
}

/** Leaves out later parts, and the projectors that let a model see images. */
export const modelFilesAmong = (names: readonly string[]): string[] =>
  names.filter((name) => SAFE_NAME.test(name) && !name.includes('mmproj') && partsOf(name)[0] === name).sort();

export const tagOf = (file: string): string => TAG_AT_END.exec(file)?.[1]?.toUpperCase() ?? path.basename(file);

export function fileWithTag(names: readonly string[], tag: string): string | undefined {
  const stemOf = (file: string) =>
    `-${file.replace(/(-00001-of-\d{5})?\.gguf$/i, '').replace(/[./]/g, '-')}`.toUpperCase();
  const hasTag = (file: string) => stemOf(file).endsWith(stemOf(tag));
  return modelFilesAmong(names)
    .filter(hasTag)
    .sort((a, b) => a.length - b.length)[0];
}

export const namesUnder = (folder: string): string[] =>
  fs.readdirSync(folder, { recursive: true, encoding: 'utf8' }).map((name) => name.replaceAll(path.sep, '/'));

/** A file that has been downloaded whole is used without asking the hub. */
function cachedFile(hub: HubSettings, { id, tag }: GgufAddress): string | undefined {
  const files = snapshotsOf(hub, id).flatMap((folder) => {
    const name = fileWithTag(namesUnder(folder), tag);
    return name ? [path.join(folder, name)] : [];
  });
  return files.find((file) => partsOf(file).every((part) => fs.existsSync(part)));
}

/** Returns the path of the model's first file. `check` may refuse a download, given its size in bytes. */
export async function fetchGguf(
  address: GgufAddress,
  hub: HubSettings,
  reporter: Reporter,
  check?: (bytes: number) => void,
): Promise<string> {
  const { id, tag } = address;
  const cached = cachedFile(hub, address);
  if (cached) return cached;
  if (UNSUPPORTED_TAG.test(tag))
    throw new OutriderError(
      'UNIMPLEMENTED',
      `${id}: ${tag} is not supported; Q4_K_M, Q5_K_M, Q6_K, Q8_0 and IQ4_NL are`,
    );
  if (hub.offline)
    throw new OutriderError('NOT_FOUND', `model ${id}:${tag} is not in the cache, and HF_HUB_OFFLINE is set`);
  const { files, ggufArchitecture } = await describeRepository(hub, id, reporter);
  const first = fileWithTag(files, tag);
  if (!first) {
    const tags = [...new Set(modelFilesAmong(files).map(tagOf))];
    const others = tags.length > 0 ? `; it has ${tags.join(', ')}` : '';
    throw new OutriderError('NOT_FOUND', `${id} has no GGUF file for ${tag}${others}`);
  }
  if (ggufArchitecture) familyOf(ggufArchitecture, id);
  const repository = await HubRepository.openNewest(hub, id, reporter, first);
  const lacking = await repository.fetchWeights(partsOf(first), check);
  if (lacking) throw new OutriderError('NOT_FOUND', `${id} has no ${lacking}`);
  repository.markCurrentIfFirst();
  return path.join(repository.folder, first);
}
