// Brings a drafter's files from the server into the cache. A file is checked whenever it is used, and one that was cut
// off is taken up where it stopped.
import fs from 'node:fs';
import path from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { OutriderError } from '../../errors.js';
import { checkRoom, MOVE_CACHE, writeError } from '../../model/disk.js';
import { digest, makeFolder, sha256Of, sizeOf } from '../../model/files.js';
import { withLock } from '../../model/lock.js';
import type { Reporter } from '../../model/settings.js';
import { readStream, unary } from '../../services/grpc/calls.js';
import type { DescribeDrafterResponse, OfferedFile } from '../../services/grpc/messages.js';
import type { Uplink } from './uplink.js';

const FOLDER = 'edge-v1';
const MAX_FRUITLESS_TRIES = 5;
const RETRY_MS = 500;
/** The progress of a file is reported only if it is larger than this. */
const LARGE_BYTES = 5e6;

export interface DrafterDownload {
  readonly uplink: Uplink;
  readonly drafter: string;
  readonly cacheDir: string;
  readonly reporter: Reporter;
  readonly signal: AbortSignal | undefined;
}

async function isWhole(file: string, { bytes, sha256 }: OfferedFile): Promise<boolean> {
  return fs.existsSync(file) && sizeOf(file) === bytes && (await sha256Of(file)) === sha256;
}

function append(file: string, data: Uint8Array): void {
  try {
    fs.appendFileSync(file, data);
  } catch (error) {
    throw writeError(file, error, MOVE_CACHE);
  }
}

/** Appends what a partial file lacks. It gives up after several tries in a row that bring no data. */
async function fetchRest(
  partial: string,
  { name, bytes, sha256 }: OfferedFile,
  download: DrafterDownload,
): Promise<void> {
  const { uplink, drafter, reporter, signal } = download;
  append(partial, Buffer.of());
  for (let fruitless = 0, offset = sizeOf(partial); offset < bytes; ) {
    const { coordinator } = uplink;
    try {
      const call = coordinator.drafters.Fetch({ drafter, sha256, offset }, coordinator.connection.metadata());
      for await (const { data } of readStream(call, signal)) {
        append(partial, data);
        offset += data.length;
        fruitless = 0;
        if (offset > bytes) break;
        if (bytes > LARGE_BYTES) reporter.progress(`${drafter}: ${name}`, offset, bytes);
      }
      return;
    } catch (thrown) {
      const error = coordinator.explain(thrown);
      if (error.code !== 'UNAVAILABLE' || ++fruitless === MAX_FRUITLESS_TRIES) throw error;
      uplink.abandon(coordinator);
      await sleep(RETRY_MS);
    }
  }
}

async function ensureFile(file: string, offered: OfferedFile, download: DrafterDownload): Promise<void> {
  if (await isWhole(file, offered)) return;
  if (fs.existsSync(file)) {
    download.reporter.info(`${file} is damaged: it does not match the server's checksum. Downloading it again…`);
    fs.rmSync(file);
  }
  const partial = `${file}.partial`;
  checkRoom(path.dirname(file), offered.bytes - sizeOf(partial), `downloading ${download.drafter}`, MOVE_CACHE);
  // What an earlier try left may be what is wrong, so that earns a second try from the start.
  for (let tries = sizeOf(partial) > 0 ? 2 : 1; tries > 0; tries--) {
    await fetchRest(partial, offered, download);
    if (await isWhole(partial, offered)) return fs.renameSync(partial, file);
    fs.rmSync(partial);
  }
  throw new OutriderError('DATA_LOSS', `${offered.name} of ${download.drafter} does not match the server's checksum`);
}

/**
 * Downloads the files into a folder, and returns it. The folder is named for its content, so drafters that need the
 * same tensors of the target share one.
 */
async function ensureFolder(files: readonly OfferedFile[], download: DrafterDownload): Promise<string | undefined> {
  if (files.length === 0) return undefined;
  const odd = files.find(({ name }) => !/^\w[\w.-]*$/.test(name));
  if (odd)
    throw new OutriderError('DATA_LOSS', `the server offers ${JSON.stringify(odd.name)}, which is not a file's name`);
  const folder = path.join(
    download.cacheDir,
    FOLDER,
    digest(JSON.stringify(files.map(({ name, sha256 }) => [name, sha256]))),
  );
  makeFolder(folder, MOVE_CACHE);
  await withLock(folder, async () => {
    for (const file of files) await ensureFile(path.join(folder, file.name), file, download);
  });
  return folder;
}

/** Returns the folder that has what the drafter needs of the target, and the drafter's own folder if it has one. */
export async function fetchDrafter(
  download: DrafterDownload,
): Promise<{ target: string; drafter: string | undefined }> {
  const { coordinator } = download.uplink;
  const { target, drafter } = await unary<DescribeDrafterResponse>(
    (done) => coordinator.drafters.DescribeDrafter({ name: download.drafter }, coordinator.connection.metadata(), done),
    download.signal,
  ).catch((error) => Promise.reject(coordinator.explain(error)));
  return { target: (await ensureFolder(target, download))!, drafter: await ensureFolder(drafter, download) };
}
