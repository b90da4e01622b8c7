import { invalid } from '../../errors.js';
import { isJsonObject } from '../../model/files.js';
import { inGroup } from '../../options/groups.js';
import { listOf, option, text } from '../../options/option.js';
import { type FileRecord, readRecordFile } from './record-file.js';

export const TEXT_OPTIONS = inGroup('Input and output', {
  texts: option(
    listOf(text('FILE')),
    'Files of texts: plain text with one text in each file, JSON Lines or a JSON array with a text field, as generate --json writes, or CSV or TSV with a text column',
    [],
  ),
});

function textsOf({ value, place, noun }: FileRecord): string[] {
  if (isJsonObject(value) && typeof value.text === 'string') return [value.text];
  if (noun === 'a row') return [];
  throw invalid(`${place}: ${noun} needs "text"`);
}

/**
 * Reads the texts of `--texts`. A table's empty cells are skipped, and a table with no `text` column counts as one
 * plain text.
 */
export function readTexts(files: readonly string[]): string[] {
  return files.flatMap((file) => {
    const { content, records } = readRecordFile(file, ['text']);
    const texts = records?.flatMap(textsOf) ?? [content.trim()];
    if (texts.every((value) => value.trim() === '')) throw invalid(`${file} holds no text`);
    return texts;
  });
}
