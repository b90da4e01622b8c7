import { invalid } from '../../errors.js';
import { isJsonObject } from '../../model/files.js';
import { listOf, option, text } from '../../options/option.js';
import { type FileRecord, readRecordFile } from './record-file.js';

export const TEXTS = option(
  listOf(text('FILE')),
  'JSON Lines or a JSON array with text, such as generate --json writes; CSV or TSV with a text column; or plain text, each file one text',
  [],
);

function textsOf({ value, place, noun }: FileRecord): string[] {
  if (isJsonObject(value) && typeof value.text === 'string') return [value.text];
  if (noun === 'a row') return [];
  throw invalid(`${place}: ${noun} needs "text"`);
}

/** A table's empty cells are skipped, and a table with no `text` column is one text, as any plain file is. */
export function readTexts(files: readonly string[]): string[] {
  return files.flatMap((file) => {
    const { content, records } = readRecordFile(file, ['text']);
    const texts = records?.flatMap(textsOf) ?? [content.trim()];
    if (texts.every((value) => value.trim() === '')) throw invalid(`${file} holds no text`);
    return texts;
  });
}
