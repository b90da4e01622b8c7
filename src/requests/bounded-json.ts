// Parses JSON from a client. Its shape is measured first, since a few megabytes of brackets would take a hundred times
// as much memory once parsed.
import { invalid, messageOf } from '../errors.js';

const MAX_DEPTH = 64;
/** The most strings, names, lists and objects in a text, together. Numbers cost little, and the text's size limits them. */
const MAX_PARTS = 100_000;

/** Returns the index just past the string that opens at `start`. */
function endOfString(text: string, start: number): number {
  let at = start + 1;
  while (at < text.length && text[at] !== '"') at += text[at] === '\\' ? 2 : 1;
  return at + 1;
}

/**
 * Refuses a text whose shape is past the limits. `name` says what it is. `onOuterString` is told where each string of
 * the outermost object starts and ends.
 */
export function checkJsonShape(text: string, name: string, onOuterString?: (start: number, end: number) => void): void {
  const marks = /["[\]{}]/g;
  let depth = 0;
  let parts = 0;
  for (let mark = marks.exec(text); mark; mark = marks.exec(text)) {
    if (mark[0] === ']' || mark[0] === '}') {
      if (--depth <= 0) break;
      continue;
    }
    if (++parts > MAX_PARTS)
      throw invalid(`${name} has over ${MAX_PARTS} strings, lists and objects, which is the limit`);
    if (mark[0] !== '"') {
      if (++depth > MAX_DEPTH) throw invalid(`${name} is nested over ${MAX_DEPTH} deep, which is the limit`);
      continue;
    }
    marks.lastIndex = endOfString(text, mark.index);
    if (depth === 1) onOuterString?.(mark.index, marks.lastIndex);
  }
}

/** Parses the JSON that a request's field holds as text. */
export function parseJsonField(text: string, param: string): unknown {
  checkJsonShape(text, param);
  try {
    return JSON.parse(text);
  } catch (error) {
    throw invalid(`${param} is not valid JSON (${messageOf(error)})`, { param });
  }
}
