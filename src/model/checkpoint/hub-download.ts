// Downloads one file from the hub, going on from wherever an earlier try stopped.
import fs from 'node:fs';
import path from 'node:path';
import { OutriderError } from '../../errors.js';
import { checkRoom, MOVE_HUB_CACHE, writeError } from '../disk.js';
import { sha256Of, sizeOf } from '../files.js';
import type { HubSettings, Reporter } from '../settings.js';
import { isSha256 } from './hub-blob.js';
import { causeOf, checkStatus, type RemoteFile, request } from './hub-client.js';
import { TransientFailure, withRetries } from './hub-retry.js';

const PROGRESS_FROM_BYTES = 5_000_000;

export interface FileDownload {
  readonly hub: HubSettings;
  readonly remote: RemoteFile;
  /** What messages call the file: OWNER/REPO/NAME. */
  readonly label: string;
  readonly reporter: Reporter;
}

/** Where in the file a response's body starts. A server may ignore the range that it was asked for. */
function startOf({ status, headers }: Response, held: number): number {
  if (status !== 206) return 0;
  const start = Number(/^bytes (\d+)-/.exec(headers.get('content-range') ?? '')?.[1] ?? held);
  if (start > held) throw new Error('the hub sent another part of the file');
  return start;
}

/**
 * Makes one try at the rest of the file. A failure of the network is a TransientFailure, and one of the disk is not.
 */
async function receive({ hub, remote, label, reporter }: FileDownload, partial: string): Promise<void> {
  const held = remote.size > 0 ? sizeOf(partial) : 0;
  if (held > 0 && held >= remote.size) return;
  const abandon = new AbortController();
  const timer = setTimeout(() => abandon.abort(new Error('the hub stopped sending')), hub.timeoutMs);
  const failToWrite = (error: unknown): never => {
    throw writeError(partial, error, MOVE_HUB_CACHE);
  };
  let output: fs.promises.FileHandle | undefined;
  try {
    const range = held > 0 ? `bytes=${held}-` : undefined;
    const response = await request(hub, remote.url, { signal: abandon.signal }, range);
    checkStatus(hub, label, response);
    if (!response.ok || !response.body) throw new Error(`HTTP ${response.status}`);
    let bytes = startOf(response, held);
    if (bytes < sizeOf(partial)) await fs.promises.truncate(partial, bytes).catch(failToWrite);
    output = await fs.promises.open(partial, 'a').catch(failToWrite);
    for await (const chunk of response.body) {
      timer.refresh();
      await output.appendFile(chunk).catch(failToWrite);
      bytes += chunk.length;
      if (remote.size > 0 && bytes > remote.size) return;
      if (hub.showsProgress && remote.size >= PROGRESS_FROM_BYTES) reporter.progress(label, bytes, remote.size);
    }
    if (bytes < remote.size) throw new Error('the connection closed early');
  } catch (error) {
    throw error instanceof OutriderError || error instanceof TransientFailure
      ? error
      : new TransientFailure(causeOf(error));
  } finally {
    clearTimeout(timer);
    abandon.abort();
    await output?.close().catch(failToWrite);
  }
}

async function receiveAll(download: FileDownload, partial: string): Promise<void> {
  const { remote, label } = download;
  checkRoom(path.dirname(partial), remote.size - sizeOf(partial), `downloading ${label}`, MOVE_HUB_CACHE);
  try {
    await withRetries({ ...download, progress: () => sizeOf(partial) }, () => receive(download, partial));
  } catch (error) {
    if (!(error instanceof TransientFailure)) throw error;
    const place = `at ${sizeOf(partial)} of ${remote.size} bytes (${error.message})`;
    throw new OutriderError('UNAVAILABLE', `the download of ${label} was cut off ${place}; run again to resume it`);
  }
}

async function isIntact({ etag, size }: RemoteFile, file: string): Promise<boolean> {
  if (size > 0 && sizeOf(file) !== size) return false;
  return !isSha256(etag) || (await sha256Of(file)) === etag;
}

/** The bytes that a download to `file` has still to write. */
export function bytesToCome(remote: RemoteFile, file: string): number {
  return fs.existsSync(file) ? 0 : Math.max(0, remote.size - sizeOf(`${file}.incomplete`));
}

/** Downloads to `file`, which appears only when it is whole and has been checked. */
export async function downloadTo(file: string, download: FileDownload): Promise<void> {
  const partial = `${file}.incomplete`;
  // A partial file from an earlier run may itself be corrupt, so a resumed download gets a second try from the start.
  for (let tries = sizeOf(partial) > 0 ? 2 : 1; tries > 0; tries--) {
    await receiveAll(download, partial);
    if (await isIntact(download.remote, partial)) return fs.renameSync(partial, file);
    fs.rmSync(partial);
  }
  throw new OutriderError(
    'DATA_LOSS',
    `the download of ${download.label} does not match its checksum; run again to fetch it anew`,
  );
}
