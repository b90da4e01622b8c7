// The two kinds of work that the intake does: preparing a request for the model, and answering a call to the tokenizer.
import type { ServedModel } from '../../requests/validation.js';
import { parseJsonBody } from './json-body.js';
import { type PreparedRequest, parseRaw, prepare, type RawRequest } from './prepare.js';
import { detokenize, type TokenizerAnswer, tokenize } from './tokenizer-calls.js';

const TOKENIZER_CALLS = { tokenize, detokenize };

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
  /** How many messages the chat template will be given. */
  readonly messages: number;
  finish(): Promise<ResultOf<RawCall>>;
}

const isTokenizerCall = (raw: RawCall): raw is RawTokenizerCall => raw.format in TOKENIZER_CALLS;

export function startJob(raw: RawCall, servedModel: ServedModel): IntakeJob {
  if (isTokenizerCall(raw)) {
    const body = parseJsonBody(Buffer.from(raw.bytes.buffer, raw.bytes.byteOffset, raw.bytes.length));
    const messages = Array.isArray(body.messages) ? body.messages.length : 0;
    return { messages, finish: async () => TOKENIZER_CALLS[raw.format](body, servedModel) };
  }
  const parsed = parseRaw(raw, servedModel.name);
  return { messages: parsed.prompts[0]!.chat?.messages.length ?? 0, finish: () => prepare(parsed, raw, servedModel) };
}
