// CSV and TSV, in the forms that spreadsheets save.
import { isUtf8 } from 'node:buffer';
import { CsvError, type Options, parse } from 'csv-parse/sync';
import { invalid } from '../../errors.js';
import { decodeText } from '../../model/files.js';
import { say } from '../terminal.js';

const DELIMITERS = ['\t', ',', ';', '|'];
/** Text holds no NUL, so this delimiter leaves each row in one cell. */
const NO_DELIMITER = '\0';
/** Excel reads a first line such as `sep=;` as the choice of delimiter. */
const DELIMITER_LINE = /^"?sep=([^"\n])"?[\t,;]*\n/i;
/** Western text has letters outside ASCII one or two at a time. Cyrillic, Greek and East Asian text has long runs. */
const OTHER_ENCODING = /[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]|[\xc2\xc3][\x80-\xbf]|\xe2\x80[\x80-\xbf]|^\xef\xbb\xbf/;

export interface TableRow {
  /** The row's cells by their columns' names, which are trimmed and in lower case. An empty cell is left out. */
  readonly cells: Readonly<Record<string, string>>;
  /** Where the row starts, as `FILE:LINE`. */
  readonly place: string;
}

interface ParsedRow {
  readonly cells: string[];
  readonly line: number;
}

export const isTableName = (file: string): boolean => /\.(csv|tsv|tab)$/i.test(file);

/**
 * Works like `decodeText`, but also reads Windows-1252, which Excel's plain "CSV" uses in western Europe and the
 * Americas.
 */
export function decodeSpreadsheet(bytes: Buffer, file: string): string {
  if (isUtf8(bytes) || bytes.includes(0) || OTHER_ENCODING.test(bytes.toString('latin1')))
    return decodeText(bytes, file);
  say(`${file} is not UTF-8, so it is read as Windows-1252; if its letters look wrong, save it as CSV UTF-8`);
  // Unless it is streaming, Node.js 20 decodes this encoding as Latin-1, which lacks the curly quotes and the euro sign.
  return decodeText(Buffer.from(new TextDecoder('windows-1252').decode(bytes, { stream: true })), file);
}

const columnName = (cell: string): string => cell.trim().toLowerCase();
const isBlank = (cell: string): boolean => cell.trim() === '';

function parseRows(content: string, options: Options): ParsedRow[] {
  let line = 1;
  const rows: ParsedRow[] = [];
  parse(content, {
    record_delimiter: '\n',
    relax_column_count: true,
    relax_quotes: true,
    ...options,
    on_record(cells: string[], { lines }) {
      rows.push({ cells, line });
      line = lines + 1;
      return null;
    },
  });
  return rows;
}

/** Returns the first line that holds more than delimiters. */
export function headerLineOf(content: string): string {
  const lines = content.replace(DELIMITER_LINE, '').split('\n');
  return lines.find((line) => /[^\s",;|]/.test(line)) ?? '';
}

/**
 * The delimiter that gives the header this column, if one does. A file whose name does not say that it is a table may
 * be prose, so it needs a second column, and the name with no spaces around it.
 */
function findDelimiter(file: string, content: string, column: string): string | undefined {
  const stated = DELIMITER_LINE.exec(content)?.[1];
  const header = headerLineOf(content);
  const isColumn = (cell: string): boolean => {
    const name = isTableName(file) ? columnName(cell.trim().replaceAll('"', '')) : cell.toLowerCase();
    return name === column || name === `"${column}"`;
  };
  const splitting = (stated ? [stated] : DELIMITERS).filter((delimiter) => stated || header.includes(delimiter));
  const found = splitting.find((delimiter) => header.split(delimiter).some(isColumn));
  return found ?? (isTableName(file) && isColumn(header) ? NO_DELIMITER : undefined);
}

function parseTable(file: string, content: string, delimiter: string): ParsedRow[] {
  // A header such as `id, prompt` shows that a space follows each delimiter, and belongs to no cell.
  const ltrim = delimiter !== '\t' && headerLineOf(content).includes(`${delimiter} `);
  try {
    const rows = parseRows(content.replace(DELIMITER_LINE, '\n'), { delimiter, ltrim });
    return rows.filter(({ cells }) => !cells.every(isBlank));
  } catch (error) {
    if (!(error instanceof CsvError)) throw error;
    const cause = error.code === 'CSV_QUOTE_NOT_CLOSED' ? 'a quote is opened and never closed' : error.message;
    throw invalid(`${file} is not a valid table: ${cause}`);
  }
}

/** Returns the rows under the header that are not blank, or undefined if the file is not a table with this column. */
export function readTable(file: string, content: string, column: string): TableRow[] | undefined {
  const delimiter = findDelimiter(file, content, column);
  if (delimiter === undefined) return undefined;
  const [header, ...rows] = parseTable(file, content, delimiter);
  const names = header?.cells.map(columnName) ?? [];
  if (!names.includes(column)) return undefined;
  if (names.indexOf(column) !== names.lastIndexOf(column)) throw invalid(`${file} has two "${column}" columns`);
  return rows.map(({ cells, line }) => {
    const place = `${file}:${line}`;
    if (!cells.slice(names.length).every(isBlank)) {
      const advice = `put quotes around a cell that holds ${JSON.stringify(delimiter)}`;
      throw invalid(`${place}: the row has ${cells.length} cells, and the header ${names.length}; ${advice}`);
    }
    const filled = cells.flatMap((cell, index) => (isBlank(cell) ? [] : [[names[index], cell]]));
    return { cells: Object.fromEntries(filled), place };
  });
}
