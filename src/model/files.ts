// Reading, writing and hashing files, with errors that name the file and say what is wrong with it.
import { createHash, randomUUID } from 'node:crypto';
import fs from 'node:fs';
import path from 'node:path';
import { messageOf, OutriderError } from '../errors.js';
import { isDiskFull, writeError } from './disk.js';

export type Json = Record<string, unknown>;

export function isJsonObject(value: unknown): value is Json {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

/** Reads UTF-8 or UTF-16, with or without a byte-order mark, and gives it with Unix line ends. */
export function readText(file: string): string {
  return decodeText(fs.readFileSync(file), file);
}

/** As `readText`, for bytes that an error calls `name`. */
export function decodeText(bytes: Buffer, name: string): string {
  const head = bytes.subarray(0, 256);
  const zero = head.indexOf(0);
  let encoding = zero < 0 ? 'utf-8' : zero % 2 === 1 ? 'utf-16le' : 'utf-16be';
  if (head[0] === 0xff && head[1] === 0xfe) encoding = 'utf-16le';
  if (head[0] === 0xfe && head[1] === 0xff) encoding = 'utf-16be';
  let text: string | undefined;
  try {
    text = new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    // The check below reports this, as it does a NUL, which is the other sign of a wrong encoding.
  }
  if (text === undefined || text.includes('\0')) {
    throw new OutriderError('INVALID_ARGUMENT', `${name} is neither UTF-8 nor UTF-16 text; save it as UTF-8`);
  }
  return text.replace(/\r\n?/g, '\n');
}

/** As `readText`, for a file that the user has named. */
export function readUserFile(file: string): string {
  try {
    return readText(file);
  } catch (error) {
    throw userFileError(file, error);
  }
}

/** Why a file that the user has named could not be read. */
export function userFileError(file: string, error: unknown): OutriderError {
  if (error instanceof OutriderError) return error;
  const causes: Record<string, string> = { ENOENT: 'there is no such file', EISDIR: 'it is a folder' };
  const cause = causes[(error as NodeJS.ErrnoException).code ?? ''] ?? messageOf(error);
  return new OutriderError('NOT_FOUND', `cannot read ${file}: ${cause}`);
}

export function damaged(file: string, cause: string): OutriderError {
  return new OutriderError('DATA_LOSS', `${file} is damaged: ${cause}`);
}

/** A value from a file, as JSON that is short enough for a message, whatever its size and depth. */
export function showValue(value: unknown): string {
  try {
    return (JSON.stringify(value) ?? 'missing').slice(0, 80);
  } catch {
    return 'a deeply nested value';
  }
}

export function parseJsonObject(text: string, file: string): Json {
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch (error) {
    throw damaged(file, `it is not valid JSON (${messageOf(error)})`);
  }
  if (!isJsonObject(value)) throw damaged(file, 'it is not a JSON object');
  return value;
}

/** Reads a file that holds a JSON object. Returns undefined if there is no such file. */
export function readJson(file: string): Json | undefined {
  return fs.existsSync(file) ? parseJsonObject(readUserFile(file), file) : undefined;
}

/**
 * As `mkdir -p`. Node's own recursive form never returns where a folder cannot exist, such as under /proc.
 * `advice` tells the user how to choose another disk, if this one is full.
 */
export function makeFolder(folder: string, advice?: string): void {
  if (fs.existsSync(folder)) return;
  if (path.dirname(folder) !== folder) makeFolder(path.dirname(folder), advice);
  try {
    fs.mkdirSync(folder);
  } catch (error) {
    if (isDiskFull(error)) throw writeError(folder, error, advice);
    const { code } = error as NodeJS.ErrnoException;
    if (code !== 'EEXIST')
      throw new OutriderError('FAILED_PRECONDITION', `cannot make the cache folder ${folder} (${code})`);
  }
}

/** Writes a file so that readers see all of it or none of it. `advice` is as for `makeFolder`. */
export function writeAtomically(file: string, data: string | Uint8Array, advice?: string): void {
  makeFolder(path.dirname(file), advice);
  const temporary = `${file}.${randomUUID()}.tmp`;
  try {
    fs.writeFileSync(temporary, data, { flush: true });
    fs.renameSync(temporary, file);
  } catch (error) {
    if (fs.existsSync(temporary)) fs.rmSync(temporary);
    throw writeError(file, error, advice);
  }
}

/** Writes a file that only saves time later, so a read-only or full disk is no error. */
export function writeIfPossible(file: string, text: string): void {
  try {
    writeAtomically(file, text);
  } catch {
    // The work that the file would have saved is done again.
  }
}

/** A short hash: the first 16 hexadecimal digits of the SHA-256. */
export function digest(data: string | Uint8Array): string {
  return createHash('sha256').update(data).digest('hex').slice(0, 16);
}

/** The names of the folders in a folder, which need not exist. */
export function foldersIn(folder: string): string[] {
  if (!fs.existsSync(folder)) return [];
  return fs.readdirSync(folder, { withFileTypes: true }).flatMap((entry) => (entry.isDirectory() ? entry.name : []));
}

/** A file's size in bytes, or 0 if it is missing. */
export function sizeOf(file: string): number {
  return fs.statSync(file, { throwIfNoEntry: false })?.size ?? 0;
}

export async function sha256Of(file: string): Promise<string> {
  const hash = createHash('sha256');
  for await (const chunk of fs.createReadStream(file, { highWaterMark: 2 ** 22 })) hash.update(chunk);
  return hash.digest('hex');
}
