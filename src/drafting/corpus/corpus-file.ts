// Reads and writes a corpus file. It starts with a line of JSON, padded to a multiple of 4 bytes. The tokens and then
// the suffix array follow, as little-endian 32-bit integers.
import { createHash } from 'node:crypto';
import fs from 'node:fs';
import { z } from 'zod';
import { END_OF_TEXT, SuffixArray } from '../../decoding/retrieval/suffix-array.js';
import { invalid, OutriderError } from '../../errors.js';
import type { ModelSource } from '../../model/checkpoint/layout.js';
import { damaged, parseJsonObject, userFileError, writeAtomically } from '../../model/files.js';
import type { Tokenizer } from '../../model/text/tokenizer.js';

const FORMAT = 'outrider-corpus';
/** Every earlier version must go on loading. */
const VERSION = 1;
const MAX_HEADER_BYTES = 16_384;
const MAX_CORPUS_TOKENS = 50_000_000;

const HEADER = z.object({
  model: z.string(),
  tokenizer: z.string(),
  // Each text adds one more token, which ends it.
  tokens: z
    .int()
    .min(0)
    .max(4 * MAX_CORPUS_TOKENS),
  suffixes: z.int().min(0).max(MAX_CORPUS_TOKENS),
  sha256: z.string(),
});

const sha256 = (body: Uint8Array) => createHash('sha256').update(body).digest('hex');

export function tokenizeTexts(texts: readonly string[], tokenizer: Tokenizer): number[][] {
  let count = 0;
  return texts.map((text) => {
    const tokens = tokenizer.encode(text, false);
    count += tokens.length;
    if (count <= MAX_CORPUS_TOKENS) return tokens;
    throw invalid(`the texts hold over ${MAX_CORPUS_TOKENS} tokens, which is the limit of a corpus`);
  });
}

/** Indexes the texts and writes them as a corpus. It returns how many tokens they hold. */
export function writeCorpus(
  file: string,
  texts: readonly (readonly number[])[],
  model: ModelSource,
  tokenizer: Tokenizer,
): number {
  const { tokens, order } = SuffixArray.build(Int32Array.from(texts.flatMap((text) => [...text, END_OF_TEXT])));
  const body = Buffer.concat([tokens, order].map(({ buffer }) => Buffer.from(buffer)));
  const fields = { model: model.name, tokenizer: tokenizer.identity, tokens: tokens.length, suffixes: order.length };
  const header = JSON.stringify({ format: FORMAT, version: VERSION, ...fields, sha256: sha256(body) });
  const padding = ' '.repeat(3 - (Buffer.byteLength(header) % 4));
  writeAtomically(file, Buffer.concat([Buffer.from(`${header}${padding}\n`), body]));
  return tokens.length - texts.length;
}

function readStart(file: string): Buffer {
  try {
    const start = Buffer.alloc(MAX_HEADER_BYTES);
    const descriptor = fs.openSync(file, 'r');
    try {
      return start.subarray(0, fs.readSync(descriptor, start));
    } finally {
      fs.closeSync(descriptor);
    }
  } catch (error) {
    throw userFileError(file, error);
  }
}

const startsAsCorpus = (start: Buffer) => start.toString().startsWith(`{"format":"${FORMAT}"`);

export function isCorpus(file: string): boolean {
  return startsAsCorpus(readStart(file));
}

function readHeader(file: string): z.infer<typeof HEADER> & { bytes: number } {
  const start = readStart(file);
  if (!startsAsCorpus(start)) throw invalid(`${file} is not a corpus; make one from it with outrider corpus build`);
  const bytes = start.indexOf('\n') + 1;
  const fields = parseJsonObject(start.subarray(0, bytes).toString(), file);
  if (typeof fields.version !== 'number') throw damaged(file, 'its header is malformed');
  if (fields.version !== VERSION) {
    const problem = `is of version ${fields.version}, and this Outrider reads up to ${VERSION}`;
    throw new OutriderError('UNIMPLEMENTED', `corpus ${file} ${problem}; upgrade it`);
  }
  const { data } = HEADER.safeParse(fields);
  if (!data) throw damaged(file, 'its header is malformed');
  const size = fs.statSync(file).size;
  const expected = bytes + 4 * (data.tokens + data.suffixes);
  if (size !== expected) throw damaged(file, `it has ${size} bytes in place of ${expected}`);
  return { ...data, bytes };
}

/** Throws unless the corpus was built with the target's tokenizer. It reads only the header. */
export function checkCorpus(file: string, target: ModelSource, tokenizer: Tokenizer): void {
  const { model, tokenizer: identity } = readHeader(file);
  if (identity === tokenizer.identity) return;
  throw new OutriderError(
    'FAILED_PRECONDITION',
    `corpus ${file} was built for ${model}, and ${target.name} has another tokenizer`,
  );
}

/**
 * Whether the suffix array fits the tokens. The checksum cannot show that, because it does not cover the header, which
 * says where the tokens end and the array starts.
 */
function isIndexOf(tokens: Int32Array, order: Int32Array): boolean {
  let suffixes = 0;
  for (let at = 0; at + 1 < tokens.length; at++) if (tokens[at]! >= 0 && tokens[at + 1]! >= 0) suffixes++;
  const isEnded = tokens.length === 0 || tokens.at(-1) === END_OF_TEXT;
  return isEnded && suffixes === order.length && order.every((at) => at >= 0 && at + 1 < tokens.length);
}

export function readCorpus(file: string): SuffixArray {
  const header = readHeader(file);
  const body = new Uint8Array(fs.readFileSync(file).subarray(header.bytes));
  if (sha256(body) !== header.sha256) throw damaged(file, 'its checksum is wrong');
  const tokens = new Int32Array(body.buffer, 0, header.tokens);
  const order = new Int32Array(body.buffer, 4 * header.tokens);
  if (!isIndexOf(tokens, order)) throw damaged(file, 'its index does not fit its tokens');
  return new SuffixArray(tokens, order);
}
