// A GGUF file only names the rule by which its byte-level tokenizer cuts text into words. These are the rules of the
// families that we run, as their makers' tokenizer.json files have them.
import { OutriderError } from '../../errors.js';
import { type Json, showValue } from '../files.js';

const CONTRACTION = "(?i:'s|'t|'re|'ve|'m|'ll|'d)";
const OPENER = String.raw`[^\r\n\p{L}\p{N}]?`;
const UPPER = String.raw`[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]`;
const LOWER = String.raw`[\p{Ll}\p{Lm}\p{Lo}\p{M}]`;
const SPACES = String.raw`\s*[\r\n]+|\s+(?!\S)|\s+`;
const ONE_DIGIT = String.raw`\p{N}`;
const THREE_DIGITS = String.raw`\p{N}{1,3}`;

const byteLevel = (splits: boolean) => ({ type: 'ByteLevel', add_prefix_space: false, use_regex: splits });
const sequence = (...pretokenizers: Json[]) => ({ type: 'Sequence', pretokenizers });
const byPattern = (...parts: string[]) =>
  sequence({ type: 'Split', pattern: { Regex: parts.join('|') }, behavior: 'Isolated' }, byteLevel(false));

const likeGpt4 = (digits: string) =>
  byPattern(CONTRACTION, String.raw`${OPENER}\p{L}+`, digits, String.raw` ?[^\s\p{L}\p{N}]+[\r\n]*`, SPACES);

/** These rules also cut a word where a capital letter follows a small one. */
const byCase = (digits: string, ending: string) =>
  byPattern(
    `${OPENER}${UPPER}*${LOWER}+${ending}`,
    `${OPENER}${UPPER}+${LOWER}*${ending}`,
    digits,
    String.raw` ?[^\s\p{L}\p{N}]+[\r\n/]*`,
    SPACES,
  );

export interface SplitRule {
  /** In the form of tokenizer.json. */
  readonly preTokenizer: Json;
  /** If true, a word that is in the vocabulary is taken whole, and by default a prompt gets a start token. */
  readonly isLikeLlama3: boolean;
}

const RULES: [names: string[], preTokenizer: Json, isLikeLlama3?: true][] = [
  [['gpt-2'], byteLevel(true)],
  [['smollm', 'refact', 'starcoder'], sequence({ type: 'Digits', individual_digits: true }, byteLevel(true))],
  [['llama-bpe', 'llama3', 'llama-v3'], likeGpt4(THREE_DIGITS), true],
  [['dbrx', 'smaug-bpe'], likeGpt4(THREE_DIGITS)],
  [['qwen2', 'deepseek-r1-qwen'], likeGpt4(ONE_DIGIT)],
  [['tekken'], byCase(ONE_DIGIT, ''), true],
  [['gpt-4o'], byCase(THREE_DIGITS, `${CONTRACTION}?`)],
];

export function splitRuleOf(name: unknown, model: string): SplitRule {
  const [, preTokenizer, isLikeLlama3 = false] = RULES.find(([names]) => names.includes(name as string)) ?? [];
  if (preTokenizer) return { preTokenizer, isLikeLlama3 };
  const known = RULES.flatMap(([names]) => names).join(', ');
  throw new OutriderError(
    'UNIMPLEMENTED',
    `${model}: the pre-tokenizer ${showValue(name)} is not supported; they are ${known}`,
  );
}
