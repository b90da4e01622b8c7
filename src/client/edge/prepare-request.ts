// Checks and tokenizes an edge request on the client, so that the server is sent only what it is meant to see.
import { randomUUID } from 'node:crypto';
import { invalid } from '../../errors.js';
import { EDGE_OPTIONS, type EdgeOptions } from '../../options/edge.js';
import { settle } from '../../options/option.js';
import { conversationOf } from '../../requests/conversation.js';
import { type ServedModel, type ValidRequest, validate } from '../../requests/validation.js';
import type { GenerateRequest } from '../../services/grpc/messages.js';
import type { Request } from '../types.js';
import { toWire } from '../wire.js';
import type { EdgeRequest } from './types.js';

export interface PreparedEdgeRequest extends Pick<EdgeOptions, 'lockStep' | 'unverified'> {
  readonly request: ValidRequest;
  /** All that the server is told. */
  readonly wire: GenerateRequest;
  readonly offline: NonNullable<EdgeOptions['offline']>;
  /** Whether the prompt ends in a private suffix. */
  readonly isPrivate: boolean;
}

/**
 * Returns the tokens of the prompt's open part and of its private suffix. They are tokenized apart, so that no token
 * holds some of each. A chat's suffix continues its last message.
 */
function splitPrompt(
  wire: GenerateRequest,
  suffix: string | readonly number[],
  served: ServedModel,
): [number[], number[]] {
  const { tokenizer } = served;
  const { turns = [], variables = {} } = wire.chat ? conversationOf(wire.chat) : {};
  const last = turns.at(-1);
  const suffixText = typeof suffix === 'string' ? suffix : '';
  const suffixIds = typeof suffix === 'string' ? [] : suffix;
  if (!last) return [validate(wire, served).prompt, [...suffixIds, ...tokenizer.encode(suffixText, false)]];
  const marker = randomUUID();
  const content = last.content + marker + suffixText;
  const parts = tokenizer.renderChat(turns.with(-1, { ...last, content }), { variables }).split(marker);
  if (parts.length !== 2)
    throw invalid('the chat template does not show the last message once, so it can have no private suffix');
  return [
    validate({ ...wire, chat: null, promptTokens: { ids: tokenizer.encodeChat(parts[0]!) } }, served).prompt,
    [...suffixIds, ...tokenizer.encodeChat(parts[1]!)],
  ];
}

export function prepareEdgeRequest(given: EdgeRequest, served: ServedModel): PreparedEdgeRequest {
  const own = (name: string) => name in EDGE_OPTIONS;
  const isObject = typeof given === 'object' && given !== null;
  const rest = (isObject ? Object.fromEntries(Object.entries(given).filter(([name]) => !own(name))) : given) as Request;
  const wire = toWire(rest);
  if (rest.drafter !== undefined) throw invalid("an edge client's drafter is chosen when it connects");
  if ((wire.accept ?? 'exact') !== 'exact' || wire.candidates)
    throw invalid('an edge request takes only the exact rule, and no candidates');
  if (wire.chat?.tools.length || wire.chat?.separateReasoning)
    throw invalid('an edge request gives only text, so it takes no tools and no separateReasoning');
  if (wire.n !== 1) throw invalid(`an edge request has one completion, not ${wire.n}`);
  const {
    privateSuffix,
    offline = wire.logprobs === undefined ? 'continue' : 'wait',
    ...options
  } = settle(EDGE_OPTIONS, given, String);
  if (wire.logprobs !== undefined && (privateSuffix || offline === 'continue'))
    throw invalid("logprobs are the target's, so they cannot be had offline or after a private suffix");
  const onlyIds = (ids: number[]) => ({
    ...wire,
    prompt: undefined,
    chat: null,
    promptTokens: { ids },
    truncatePromptTokens: undefined,
  });
  if (!privateSuffix) {
    const request = validate(wire, served);
    return {
      ...options,
      offline,
      request,
      isPrivate: false,
      // The prediction is for the drafter, which is here.
      wire: {
        ...onlyIds(request.prompt),
        prediction: undefined,
        // The server cannot see from token ids whether the model will think first, and this grammar allows for that.
        ...(request.grammar && { structuredOutput: { grammar: request.grammar } }),
        seed: request.sampling.seed,
        exactSeed: request.sampling.exactSeed,
      },
    };
  }
  if (wire.truncatePromptTokens !== undefined)
    throw invalid('a prompt with a private suffix cannot be truncated: what is left would show how long the suffix is');
  const [open, hidden] = splitPrompt(wire, privateSuffix, served);
  const request = validate(onlyIds([...open, ...hidden]), served);
  // The server reads the open part for its features. It would send none with a request's last token.
  const reading = toWire({
    promptTokens: open,
    maxTokens: 2,
    ignoreEos: true,
    temperature: 0,
    seed: 0,
    priority: wire.priority,
  });
  return { ...options, offline, request, isPrivate: true, wire: reading };
}
