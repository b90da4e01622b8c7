// Cuts text into the words that a tokenizer's model encodes one by one. The stages that language models use are written
// here, since those of @huggingface/tokenizers differ from Python's on digits and spaces outside ASCII, and hold every
// word in memory at once.
import * as library from '@huggingface/tokenizers';
import type { Json } from '../files.js';
import { toByteLevel } from './token-bytes.js';

/** Hands each word to `emit`, in order. `atStart` says whether the text opens the whole input. */
export type PreTokenizer = (text: string, atStart: boolean, emit: (word: string) => void) => void;

const SPACE = '\\p{White_Space}';
/** GPT-2's pattern for a word. JavaScript's \s is not Unicode's white space, so the property is named. */
const GPT2_WORD = new RegExp(
  `'(?:[stmd]|re|ve|ll)| ?\\p{L}+| ?\\p{N}+| ?[^${SPACE}\\p{L}\\p{N}]+|${SPACE}+(?![^${SPACE}])|${SPACE}+`,
  'gu',
);

/**
 * For each `behavior` of a split: whether a stretch joins the word before it, given which of the two the pattern
 * matched.
 */
const JOINS: Record<string, (matched: boolean, afterMatch: boolean) => boolean> = {
  Isolated: () => false,
  Removed: () => false,
  Contiguous: (matched, afterMatch) => matched === afterMatch,
  MergedWithPrevious: (matched, afterMatch) => matched && !afterMatch,
  MergedWithNext: (matched, afterMatch) => !matched && afterMatch,
};

/** Splits text at a pattern, which must be global. With `invert`, what it does not match counts as the matches. */
function splitter(pattern: RegExp, behaviour = 'Isolated', invert = false): PreTokenizer {
  const joins = JOINS[behaviour];
  if (!joins) throw new Error(`it splits text in an unknown way, ${behaviour}`);
  return (text, _, emit) => {
    let word = '';
    let afterMatch = false;
    const take = (stretch: string, matched: boolean) => {
      if (stretch === '') return;
      if (word !== '' && !joins(matched, afterMatch)) {
        emit(word);
        word = '';
      }
      if (!(matched && behaviour === 'Removed')) word += stretch;
      afterMatch = matched;
    };
    let end = 0;
    pattern.lastIndex = 0;
    for (let match = pattern.exec(text); match; match = pattern.exec(text)) {
      take(text.slice(end, match.index), invert);
      take(match[0], !invert);
      end = pattern.lastIndex;
      if (match[0] === '') pattern.lastIndex += (text.codePointAt(end) ?? 0) > 0xffff ? 2 : 1;
    }
    take(text.slice(end), invert);
    if (word !== '') emit(word);
  };
}

const whole: PreTokenizer = (text, _, emit) => emit(text);

function byteLevel({ add_prefix_space: addsSpace, use_regex: splits = true }: Json): PreTokenizer {
  const split = splits ? splitter(new RegExp(GPT2_WORD)) : whole;
  return (text, atStart, emit) =>
    split(addsSpace && !text.startsWith(' ') ? ` ${text}` : text, atStart, (word) => emit(toByteLevel(word)));
}

function metaspace(definition: Json): PreTokenizer {
  const { add_prefix_space: addsSpace = true, split: splits = true } = definition;
  const scheme = addsSpace ? (definition.prepend_scheme ?? 'always') : 'never';
  const mark = String(definition.replacement ?? '▁');
  const split = splits ? splitter(patternOf({ String: mark }), 'MergedWithNext') : whole;
  return (text, atStart, emit) => {
    const marked = text.replaceAll(' ', mark);
    const prepends = !marked.startsWith(mark) && (scheme === 'always' || (scheme === 'first' && atStart));
    split(prepends ? mark + marked : marked, atStart, emit);
  };
}

/** Compiles a tokenizer.json's pattern. The library translates Python's regular expressions into JavaScript's. */
function patternOf(pattern: unknown): RegExp {
  const { SplitPreTokenizer } = library as unknown as { SplitPreTokenizer: new (config: Json) => { pattern: RegExp } };
  return new SplitPreTokenizer({ pattern, invert: true }).pattern;
}

function chain(first: PreTokenizer, second: PreTokenizer): PreTokenizer {
  return (text, atStart, emit) => {
    let opens = atStart;
    first(text, atStart, (word) => {
      second(word, opens, emit);
      opens = false;
    });
  };
}

/** Builds the `pre_tokenizer` of a tokenizer.json. Returns undefined if it has a stage that only the library knows. */
export function preTokenizerOf(definition: Json | null | undefined): PreTokenizer | undefined {
  switch (definition?.type) {
    case undefined:
      return whole;
    case 'ByteLevel':
      return byteLevel(definition!);
    case 'Metaspace':
      return metaspace(definition!);
    case 'Digits':
      return splitter(/\p{N}/gu, definition!.individual_digits ? 'Isolated' : 'Contiguous');
    case 'Split':
      return splitter(patternOf(definition!.pattern), definition!.behavior as string, definition!.invert === true);
    case 'Sequence': {
      const stages = (definition!.pretokenizers as Json[]).map(preTokenizerOf);
      return stages.every((stage) => stage !== undefined) ? stages.reduce(chain, whole) : undefined;
    }
    default:
      return undefined;
  }
}
