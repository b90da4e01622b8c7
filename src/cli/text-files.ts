import { invalid } from '../errors.js';
import { readUserFile } from '../model/files.js';
import { listOf, option, text } from '../services/options/option.js';
import { isJsonLines, linesOf, parseLine } from './json-lines.js';

export const TEXTS = option(
  listOf(text('FILE')),
  'JSON Lines with text, such as generate --json writes; or plain text, each file one text',
  [],
);

export function readTexts(files: readonly string[]): string[] {
  return files.flatMap((file) => {
    const content = readUserFile(file);
    const lines = linesOf(file, content);
    if (lines[0] && !isJsonLines(file, lines[0], ['text'])) return [content.trim()];
    const texts = lines.map((line) => {
      const value = parseLine(line)?.text;
      if (typeof value !== 'string') throw invalid(`${line.place}: a line needs "text"`);
      return value;
    });
    if (texts.every((value) => value.trim() === '')) throw invalid(`${file} holds no text`);
    return texts;
  });
}
