import { invalid, messageOf } from '../../errors.js';
import type { Json } from '../../model/files.js';

export interface NumberedLine {
  readonly line: string;
  /** FILE:LINE, for errors. */
  readonly place: string;
}

/**
 * Returns a file's lines that are not blank. Any line may start with a byte-order mark, if files were joined end to
 * end.
 */
export function linesOf(file: string, content: string): NumberedLine[] {
  return content
    .split('\n')
    .map((line, index) => ({ line: line.replace(/^\uFEFF/, ''), place: `${file}:${index + 1}` }))
    .filter(({ line }) => line.trim() !== '');
}

/** Whether the file's name or its first line shows it to be JSON Lines. `fields` are those that a record may have. */
export function isJsonLines(file: string, { line }: NumberedLine, fields: readonly string[]): boolean {
  if (/\.(jsonl?|ndjson)$/i.test(file) || (!/\.txt$/i.test(file) && /^\s*\{\s*"/.test(line))) return true;
  return new RegExp(`^\\s*\\{.*"(${fields.join('|')})"\\s*:`).test(line);
}

export function parseLine({ line, place }: NumberedLine): Json | null {
  try {
    return JSON.parse(line);
  } catch (error) {
    throw invalid(`${place}: not valid JSON (${messageOf(error)}); each line must be one whole object`);
  }
}
