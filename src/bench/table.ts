/** A table's headings, each with the function that formats a row's cell under it. */
export type Columns<Row> = Record<string, (row: Row) => string>;

export const fixed = (value: number | undefined, digits: number): string =>
  value === undefined ? '' : value.toFixed(digits);
export const megabytes = (bytes: number | undefined): string => fixed(bytes && bytes / 1e6, 0);

/** Formats the rows as a Markdown table. */
export function table<Row>(columns: Columns<Row>, rows: readonly Row[]): string {
  const cells = [
    Object.keys(columns),
    ...rows.map((row) => Object.values(columns).map((cell) => cell(row).replaceAll('|', '\\|'))),
  ];
  const widths = cells[0]!.map((_, column) => Math.max(...cells.map((line) => line[column]!.length)));
  cells.splice(
    1,
    0,
    widths.map((width) => '-'.repeat(width)),
  );
  return cells.map((line) => `| ${line.map((cell, column) => cell.padEnd(widths[column]!)).join(' | ')} |`).join('\n');
}
