// Reads a file of prompts or texts as records, in whichever form it was saved: JSON Lines, a JSON array or a table.
import fs from 'node:fs';
import { invalid, messageOf } from '../../errors.js';
import { decodeText, isJsonObject, userFileError } from '../../model/files.js';
import { isJsonLines, linesOf, parseLine } from './json-lines.js';
import { decodeSpreadsheet, isTableName, readTable } from './table-file.js';

export interface FileRecord {
  readonly value: unknown;
  /** Where the record is, for errors: `FILE:LINE` or `FILE, item NUMBER`. */
  readonly place: string;
  /** What errors call the record. */
  readonly noun: 'a line' | 'an item' | 'a row';
}

export interface RecordFile {
  readonly content: string;
  /** The file's records, or undefined if it is plain text. */
  readonly records: FileRecord[] | undefined;
}

/** The fields that a record may have. The first is the one that a bare string stands for, and that a table needs. */
type Fields = readonly [string, ...string[]];

function readContent(file: string): string {
  try {
    const bytes = fs.readFileSync(file);
    return isTableName(file) ? decodeSpreadsheet(bytes, file) : decodeText(bytes, file);
  } catch (error) {
    throw userFileError(file, error);
  }
}

/** The records of a file that is one JSON array, or one object over several lines. Plain text may start with a bracket too. */
function wholeJsonRecords(file: string, content: string, [field]: Fields): FileRecord[] | undefined {
  const start = /^\s*(\[|\{[ \t]*\n)/.exec(content)?.[1];
  if (!start || /\.txt$/i.test(file)) return undefined;
  const isJsonName = /\.(jsonl?|ndjson)$/i.test(file);
  let whole: unknown;
  try {
    whole = JSON.parse(content);
  } catch (error) {
    if (/\.json$/i.test(file)) throw invalid(`${file}: not valid JSON (${messageOf(error)})`);
    return undefined;
  }
  const items: unknown[] = Array.isArray(whole) ? whole : [whole];
  const looksLikeRecords = items.length > 0 && items.every((item) => typeof item === 'string' || isJsonObject(item));
  if (!isJsonName && !(start === '[' && looksLikeRecords)) return undefined;
  return items.map((item, index) => ({
    value: typeof item === 'string' ? { [field]: item } : item,
    place: `${file}, item ${index + 1}`,
    noun: 'an item',
  }));
}

function jsonLinesRecords(file: string, content: string, fields: Fields): FileRecord[] | undefined {
  const lines = linesOf(file, content);
  if (lines[0] && !isJsonLines(file, lines[0], fields)) return undefined;
  return lines.map((line) => ({ value: parseLine(line), place: line.place, noun: 'a line' }));
}

function tableRecords(file: string, content: string, [column]: Fields): FileRecord[] | undefined {
  return readTable(file, content, column)?.map(({ cells, place }) => ({ value: cells, place, noun: 'a row' }));
}

export function readRecordFile(file: string, fields: Fields): RecordFile {
  const content = readContent(file);
  const records =
    wholeJsonRecords(file, content, fields) ??
    jsonLinesRecords(file, content, fields) ??
    tableRecords(file, content, fields);
  return { content, records };
}
