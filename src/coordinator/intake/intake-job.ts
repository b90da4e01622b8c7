// The two kinds of work that the intake does: preparing a request for the model, and answering a call to the tokenizer.

import type { Json } from '../../model/files.js';
import type { ServedModel } from '../../requests/validation.js';
import { chatBodyOfMessages } from './formats/messages-request.js';
import { chatBodyOfResponses } from './formats/responses-request.js';
import { parseJsonBody } from './json-body.js';
import { hasOwnGrammar, type PreparedRequest, parseRaw, prepare, type RawRequest } from './prepare.js';
import { countTokens, detokenize, type TokenizerAnswer, tokenize } from './tokenizer-calls.js';

const TOKENIZER_CALLS = {
  tokenize,
  detokenize,
  countResponses: (body, served) => countTokens(chatBodyOfResponses(body), served, { object: 'response.input_tokens' }),
  countMessages: (body, served) => countTokens(chatBodyOfMessages(body), served),
} satisfies Record<string, (body: Json, served: ServedModel) => TokenizerAnswer>;

/** The most messages that are templated on the event loop. A template's time grows with their number, however short they are. */
const SMALL_MESSAGES = 64;

export interface RawTokenizerCall {
  readonly format: keyof typeof TOKENIZER_CALLS;
  readonly bytes: Uint8Array;
  readonly edge?: undefined;
}

/** A call as it arrived. */
export type RawCall = RawRequest | RawTokenizerCall;
export type ResultOf<Raw extends RawCall> = Raw extends RawRequest ? PreparedRequest : TokenizerAnswer;

/** A call that has been parsed, so that its cost can be judged before the rest is done. */
interface IntakeJob {
  /** Whether the rest may be too slow for the event loop, however few its bytes. */
  readonly needsThread: boolean;
  finish(): Promise<ResultOf<RawCall>>;
}

const isTokenizerCall = (raw: RawCall): raw is RawTokenizerCall => raw.format in TOKENIZER_CALLS;

export function startJob(raw: RawCall, servedModel: ServedModel): IntakeJob {
  if (isTokenizerCall(raw)) {
    const body = parseJsonBody(Buffer.from(raw.bytes.buffer, raw.bytes.byteOffset, raw.bytes.length));
    const messages = body.messages ?? body.input;
    const needsThread = Array.isArray(messages) && messages.length > SMALL_MESSAGES;
    return { needsThread, finish: async () => TOKENIZER_CALLS[raw.format](body, servedModel) };
  }
  const parsed = parseRaw(raw, servedModel.name);
  const needsThread = (parsed.prompts[0]!.chat?.messages.length ?? 0) > SMALL_MESSAGES || hasOwnGrammar(parsed);
  return { needsThread, finish: () => prepare(parsed, raw, servedModel) };
}
