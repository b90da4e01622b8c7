// Opens a GGUF file on this machine as a checkpoint.
import fs from 'node:fs';
import path from 'node:path';
import { Worker } from 'node:worker_threads';
import { OutriderError } from '../../errors.js';
import { FileReader } from '../checkpoint/file-reader.js';
import type { ModelSource } from '../checkpoint/layout.js';
import { ensureView, type ViewContents } from '../checkpoint/views.js';
import { damaged } from '../files.js';

/** The largest vocabularies need about a third of this. A header that lies can ask for any amount. */
const HEADER_MEMORY_MB = 512;
const PART = /-\d{5}-of-(\d{5})\.gguf$/i;

/** Ollama keeps its files under names with no ending, so those are told by their first bytes. */
export function isGgufFile(file: string): boolean {
  if (/\.gguf$/i.test(file)) return true;
  const reader = new FileReader(file);
  try {
    return reader.size >= 4 && Buffer.from(reader.bytes(0, 4)).toString() === 'GGUF';
  } finally {
    reader.close();
  }
}

/** The names of all the parts of a split set, given that of any one. A whole file is its own only part. */
export function partsOf(file: string): string[] {
  const count = PART.exec(file)?.[1];
  if (!Number(count)) return [file];
  const nameOf = (part: number) =>
    file.replace(PART, (ending) => `-${String(part).padStart(5, '0')}${ending.slice(6)}`);
  return Array.from({ length: Number(count) }, (_, index) => nameOf(index + 1));
}

function readOnThread(name: string, paths: readonly string[]): Promise<ViewContents> {
  const options = { workerData: { name, paths }, resourceLimits: { maxOldGenerationSizeMb: HEADER_MEMORY_MB } };
  return new Promise((resolve, reject) => {
    new Worker(new URL('./contents-main.js', import.meta.url), options)
      .on('message', ({ contents, code, message }) =>
        contents ? resolve(contents) : reject(new OutriderError(code, message)),
      )
      .on('error', (error: NodeJS.ErrnoException) => {
        const isTooLarge = error.code === 'ERR_WORKER_OUT_OF_MEMORY';
        reject(
          isTooLarge
            ? damaged(name, `reading its header takes over ${HEADER_MEMORY_MB} MB, which is the limit`)
            : error,
        );
      });
  });
}

/** `name` is what the user called the model. */
export async function openGguf(name: string, file: string, cacheDir: string): Promise<ModelSource> {
  const paths = partsOf(path.resolve(file));
  const missing = paths.find((part) => !fs.existsSync(part));
  if (missing)
    throw new OutriderError('NOT_FOUND', `${name} is split into ${paths.length} files, and ${missing} is missing`);
  return { name, folder: await ensureView(cacheDir, paths, [], () => readOnThread(name, paths)) };
}
