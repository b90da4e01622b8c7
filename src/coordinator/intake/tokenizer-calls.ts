// Answers vLLM's /tokenize and /detokenize, and the calls that count a request's tokens. They need only the tokenizer, so the intake writes their whole answers.
import { invalid } from '../../errors.js';
import type { Json } from '../../model/files.js';
import { fieldOf, option, settle, text, toggle } from '../../options/option.js';
import { conversationOf } from '../../requests/conversation.js';
import { checkInVocabulary, type ServedModel } from '../../requests/validation.js';
import type { Chat } from '../../services/grpc/messages.js';
import { BODY_RULES, ExtraFields } from './formats/openai-fields.js';
import { chatInput, isIdList } from './formats/openai-input.js';
import { checkModel, parseOpenAiRequest, splitOptions } from './formats/openai-request.js';
import { splitChatSettings } from './formats/openai-tools.js';

/** The most tokens in a call, unless the context is longer. A client may count a text to learn that it does not fit. */
const MAX_TOKENS = 262_144;

const OPTIONS = {
  model: option(text(''), ''),
  addSpecialTokens: option(toggle, ''),
  returnTokenStrs: option(toggle, '', false),
};

export interface TokenizerAnswer {
  /** The response's body. A long one is written on an intake thread too. */
  readonly json: string;
  readonly unknownFields: readonly string[];
}

/** Checks the fields that are not the call's input. */
function optionsOf(fields: Json, extra: ExtraFields, { name }: ServedModel) {
  const { given, rest } = splitOptions(OPTIONS, fields);
  extra.check(rest, BODY_RULES);
  const options = settle(OPTIONS, given, fieldOf);
  checkModel(options.model, name);
  return options;
}

function checkCount({ length }: readonly unknown[], param: string, { architecture }: ServedModel): void {
  const limit = Math.max(MAX_TOKENS, architecture.contextLength);
  if (length > limit) throw invalid(`${param} has ${length} tokens, and the limit is ${limit}`, { param });
}

function chatTokens(chat: Chat, { tokenizer }: ServedModel): number[] {
  const { turns, tools, variables } = conversationOf(chat);
  return tokenizer.encodeChat(tokenizer.renderChat(turns, { tools, variables }));
}

/** Answers with the length of the prompt that the body of a chat completion would give. `fields` are added to the answer. */
export function countTokens(body: Json, served: ServedModel, fields: Json = {}): TokenizerAnswer {
  const { prompts, unknownFields = [] } = parseOpenAiRequest('chatcmpl', body, served.name);
  return {
    json: JSON.stringify({ ...fields, input_tokens: chatTokens(prompts[0]!.chat!, served).length }),
    unknownFields,
  };
}

export function tokenize({ prompt = null, messages = null, ...fields }: Json, served: ServedModel): TokenizerAnswer {
  const { tokenizer, architecture } = served;
  const extra = new ExtraFields();
  const { settings, rest } = splitChatSettings(fields);
  const { addSpecialTokens, returnTokenStrs } = optionsOf(messages === null ? fields : rest, extra, served);
  if ((prompt === null) === (messages === null)) throw invalid('give one prompt, or messages', { param: 'prompt' });
  if (prompt !== null && typeof prompt !== 'string') throw invalid('prompt must be text', { param: 'prompt' });
  if (prompt === null && addSpecialTokens) {
    const cause = 'add_special_tokens does not go with messages, since the chat template writes those tokens';
    throw invalid(cause, { param: 'add_special_tokens' });
  }
  const tokens =
    prompt === null
      ? chatTokens(chatInput(messages, extra, settings).chat!, served)
      : tokenizer.encode(prompt, addSpecialTokens);
  checkCount(tokens, prompt === null ? 'messages' : 'prompt', served);
  const answer = {
    count: tokens.length,
    max_model_len: architecture.contextLength,
    tokens,
    token_strs: returnTokenStrs ? tokens.map((token) => tokenizer.entryOf(token)) : null,
  };
  return { json: JSON.stringify(answer), unknownFields: [...extra.unknown] };
}

export function detokenize({ tokens, ...fields }: Json, served: ServedModel): TokenizerAnswer {
  const extra = new ExtraFields();
  optionsOf(fields, extra, served);
  if (!isIdList(tokens)) throw invalid('tokens must be a list of token ids', { param: 'tokens' });
  checkCount(tokens, 'tokens', served);
  checkInVocabulary('tokens', tokens, served);
  const prompt = served.tokenizer.decode(tokens, { keepSpecial: true });
  return { json: JSON.stringify({ prompt }), unknownFields: [...extra.unknown] };
}
