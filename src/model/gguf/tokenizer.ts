// Writes the tokenizer files that transformers would have for the vocabulary in a GGUF file.
import { OutriderError } from '../../errors.js';
import * as layout from '../checkpoint/layout.js';
import { damaged, type Json, showValue } from '../files.js';
import { splitRuleOf } from './split-rules.js';

const TOKEN_TYPES = { normal: 1, unknown: 2, control: 3, userDefined: 4, unused: 5 };
/** A file names one end token, which is often not the one that ends a turn. Control tokens of these names end a text too. */
const TURN_ENDS = [
  '<|eot_id|>',
  '<|eom_id|>',
  '<|im_end|>',
  '<|end|>',
  '<end_of_turn>',
  '<|endoftext|>',
  '<|end_of_text|>',
];
/** Phi-3's control tokens swallow the white space after them, but for these. A file does not record that. */
const PHI3_UNSTRIPPED = ['<unk>', '<s>', '<|endoftext|>'];
const SPACE_MARK = '▁';
/** A longer piece is never the result of a merge. Trying every split of one would take quadratic time. */
const MAX_PIECE_LENGTH = 256;

interface Piece {
  readonly id: number;
  readonly text: string;
  readonly type: number;
  readonly score: number;
}

/** The parts of tokenizer.json that differ between the two kinds, and whether a prompt gets a start token by default. */
interface TokenizerKind {
  readonly stages: Json;
  readonly model: Json;
  readonly addsStart: boolean;
}

function byteLevel(name: string, field: (name: string) => unknown): TokenizerKind {
  const merges = field('merges');
  if (!Array.isArray(merges)) throw damaged(name, 'its tokenizer has no merges');
  const { preTokenizer, isLikeLlama3 } = splitRuleOf(field('pre'), name);
  return {
    stages: { normalizer: null, pre_tokenizer: preTokenizer, decoder: { type: 'ByteLevel' } },
    model: { merges, ignore_merges: isLikeLlama3 },
    addsStart: isLikeLlama3,
  };
}

/** SentencePiece joins the neighbours that make the piece with the best score, which is BPE with merges in that order. */
function sentencePiece(pieces: readonly Piece[], field: (name: string) => unknown): TokenizerKind {
  const ordinary = pieces.filter(({ type, text }) => type === TOKEN_TYPES.normal && text.length <= MAX_PIECE_LENGTH);
  const known = new Set(ordinary.map(({ text }) => text));
  const merges: [string, string][] = [];
  for (const { text } of ordinary.toSorted((a, b) => b.score - a.score)) {
    for (let at = text.length - 1; at > 0; at--)
      if (known.has(text.slice(0, at)) && known.has(text.slice(at))) merges.push([text.slice(0, at), text.slice(at)]);
  }
  const addsSpace = field('add_space_prefix') !== false;
  const replace = (from: string, content: string) => ({ type: 'Replace', pattern: { String: from }, content });
  const normalizers = [...(addsSpace ? [{ type: 'Prepend', prepend: SPACE_MARK }] : []), replace(' ', SPACE_MARK)];
  const strip = addsSpace ? [{ type: 'Strip', content: ' ', start: 1, stop: 0 }] : [];
  const decoders = [replace(SPACE_MARK, ' '), { type: 'ByteFallback' }, { type: 'Fuse' }, ...strip];
  return {
    stages: {
      normalizer: { type: 'Sequence', normalizers },
      pre_tokenizer: null,
      decoder: { type: 'Sequence', decoders },
    },
    model: { merges, byte_fallback: true, unk_token: pieces.find(({ type }) => type === TOKEN_TYPES.unknown)?.text },
    addsStart: true,
  };
}

function piecesOf(name: string, field: (name: string) => unknown): Piece[] {
  const [tokens, types, scores] = ['tokens', 'token_type', 'scores']
    .map(field)
    .map((list) => (Array.isArray(list) ? list : []));
  if (tokens!.length === 0 || tokens!.some((token) => typeof token !== 'string'))
    throw damaged(name, 'it has no list of tokens');
  return tokens!
    .map((text, id) => ({ id, text, type: Number(types![id] ?? TOKEN_TYPES.normal), score: Number(scores![id] ?? 0) }))
    .filter(({ type }) => type !== TOKEN_TYPES.unused);
}

/** Returns the contents of each file, by its name. `name` is the model's, for errors. */
export function tokenizerFilesOf(name: string, metadata: Json): Record<string, Json> {
  const field = (key: string) => metadata[`tokenizer.ggml.${key}`];
  if (field('model') !== 'gpt2' && field('model') !== 'llama') {
    const supported = 'it must be "gpt2", which is byte-level BPE, or "llama", which is SentencePiece';
    throw new OutriderError(
      'UNIMPLEMENTED',
      `${name}: the tokenizer ${showValue(field('model'))} is not supported; ${supported}`,
    );
  }
  const pieces = piecesOf(name, field);
  const { stages, model, addsStart } =
    field('model') === 'gpt2' ? byteLevel(name, field) : sentencePiece(pieces, field);
  const pieceFor = (role: string) => pieces.find(({ id }) => id === Number(field(`${role}_token_id`)));
  const [start, end] = [pieceFor('bos'), pieceFor('eos')];
  const added = pieces.filter(({ type }) =>
    [TOKEN_TYPES.unknown, TOKEN_TYPES.control, TOKEN_TYPES.userDefined].includes(type),
  );
  const strips = metadata['general.architecture'] === 'phi3' && field('model') === 'llama';
  const opening =
    start && (field('add_bos_token') ?? addsStart) ? [{ SpecialToken: { id: start.text, type_id: 0 } }] : [];
  const turnEnds = added.filter(({ text }) => TURN_ENDS.includes(text));
  const templates = Object.entries({ default: 'tokenizer.chat_template', tool_use: 'tokenizer.chat_template.tool_use' })
    .map(([purpose, key]) => ({ name: purpose, template: metadata[key] }))
    .filter(({ template }) => typeof template === 'string');
  return {
    [layout.TOKENIZER]: {
      added_tokens: added.map(({ id, text, type }) => ({
        id,
        content: text,
        special: type !== TOKEN_TYPES.userDefined,
        normalized: false,
        rstrip: strips && !PHI3_UNSTRIPPED.includes(text),
      })),
      ...stages,
      model: { type: 'BPE', vocab: Object.fromEntries(pieces.map(({ text, id }) => [text, id])), ...model },
      post_processor: { type: 'TemplateProcessing', single: [...opening, { Sequence: { id: 'A', type_id: 0 } }] },
    },
    [layout.TOKENIZER_CONFIG]: { bos_token: start?.text, eos_token: end?.text, chat_template: templates },
    [layout.GENERATION_CONFIG]: {
      eos_token_id: [end, pieceFor('eot'), pieceFor('eom'), ...turnEnds].flatMap((piece) => piece?.id ?? []),
    },
  };
}
