// Turns a request's bytes into what can be stored, by parsing, checking, templating and tokenizing. It reads no state
// of the coordinator, so it runs the same on the event loop and on an intake thread.
import { invalid } from '../../errors.js';
import { checkGrammarSyntax } from '../../grammar/matching/library.js';
import { MAX_COMPLETIONS, REQUEST_OPTIONS } from '../../options/generation.js';
import { fieldOf, only, settle } from '../../options/option.js';
import { checkEchoSize, echoOf } from '../../requests/echo.js';
import { tokenizePrediction } from '../../requests/prediction.js';
import type { TokenizedItems } from '../../requests/search/item-list.js';
import { ownItemsOf, promptRequestOf } from '../../requests/search/search-request.js';
import { type ServedModel, type ValidRequest, validate } from '../../requests/validation.js';
import { decodeRequest } from '../../services/grpc/decoding.js';
import type { GenerateRequest, RecommendRequest } from '../../services/grpc/messages.js';
import { v1 } from '../../services/grpc/protos.js';
import { chatBodyOfMessages } from './formats/messages-request.js';
import { parseOpenAiRequest, parseRecommendRequest } from './formats/openai-request.js';
import { chatBodyOfResponses, repeatedSettingsOf } from './formats/responses-request.js';
import { parseJsonBody } from './json-body.js';
import { openingLog } from './opening-log.js';
import type { ParsedRequest } from './parsed-request.js';

const { Generate, Submit, Recommend } = v1.GenerateService.service;

/** The parser for each HTTP route and gRPC method. `model` is the name that is served. */
const PARSERS = {
  completion: (bytes, model) => parseOpenAiRequest('cmpl', parseJsonBody(bytes), model),
  chat: (bytes, model) => parseOpenAiRequest('chatcmpl', parseJsonBody(bytes), model),
  responses(bytes, model) {
    const body = parseJsonBody(bytes);
    return {
      ...parseOpenAiRequest('chatcmpl', chatBodyOfResponses(body), model),
      repeatedSettings: repeatedSettingsOf(body),
    };
  },
  messages: (bytes, model) => parseOpenAiRequest('chatcmpl', chatBodyOfMessages(parseJsonBody(bytes)), model),
  recommendation: (bytes, model) => parseRecommendRequest(parseJsonBody(bytes), model),
  Generate: (bytes) => ({ kind: 'cmpl', prompts: [decodeRequest<GenerateRequest>(Generate, bytes)] }),
  Submit(bytes) {
    const { request } = decodeRequest<{ request: GenerateRequest | null }>(Submit, bytes);
    if (!request) throw invalid('the request must be set');
    return { kind: 'cmpl', prompts: [request], detached: true };
  },
  Recommend(bytes) {
    const search = decodeRequest<RecommendRequest>(Recommend, bytes);
    return { kind: 'cmpl', prompts: [promptRequestOf(search)], search };
  },
} satisfies Record<string, (bytes: Buffer, model: string) => ParsedRequest>;

/** A request as it arrived. */
export interface RawRequest {
  /** An HTTP route's name, or a gRPC method's. */
  readonly format: keyof typeof PARSERS;
  readonly bytes: Uint8Array;
  /** Set if an edge client drafts for the request's one completion. `written` is the output that it goes on from. */
  readonly edge?: { readonly lockStep: boolean; readonly written: readonly number[] };
}

/** A request that has passed every check that needs only the model. */
export interface PreparedRequest extends Omit<ParsedRequest, 'prompts'> {
  readonly prompts: readonly ValidRequest[];
  /** The prediction's tokens. All the prompts share them, so they are kept here and not in each. */
  readonly prediction: number[] | undefined;
  /** The EBNF that every completion follows. It is kept here for the same reason. */
  readonly grammar: string | undefined;
  readonly n: number;
  readonly priority: number;
  /** The entries that the request's log starts with. Only an edge request can have any. */
  readonly log: readonly string[];
  /** A search's own catalogue, if it has one. `search` then no longer holds the items or the prompt. */
  readonly items?: TokenizedItems | undefined;
}

export function parseRaw({ format, bytes }: RawRequest, model: string): ParsedRequest {
  return PARSERS[format](Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length), model);
}

/** Whether the client wrote the grammar itself. Checking it loads the grammar library, which needs a thread. */
export function hasOwnGrammar({ prompts }: ParsedRequest): boolean {
  return prompts[0]!.structuredOutput?.grammar !== undefined;
}

function withEchoes(
  valid: readonly ValidRequest[],
  { echo: mode, prompts: given }: ParsedRequest,
  n: number,
  { tokenizer }: ServedModel,
): readonly ValidRequest[] {
  if (!mode) return valid;
  checkEchoSize(n * valid.reduce((sum, { prompt }) => sum + prompt.length, 0), valid[0]!.logprobs);
  const cameAsText = !given[0]!.promptTokens;
  return valid.map((each) => ({ ...each, echo: echoOf(mode, each.prompt, cameAsText, tokenizer) }));
}

export async function prepare(
  parsed: ParsedRequest,
  { edge }: RawRequest,
  servedModel: ServedModel,
): Promise<PreparedRequest> {
  const { n, priority } = settle(only(REQUEST_OPTIONS, 'n', 'priority'), parsed.prompts[0]!, fieldOf);
  const completions = n * parsed.prompts.length;
  if (completions > MAX_COMPLETIONS)
    throw invalid(`a request may ask for ${MAX_COMPLETIONS} completions, not ${completions}`, { param: 'n' });
  const [first, ...others] = parsed.prompts.map((prompt) => ({ ...prompt, prediction: undefined }));
  const { grammar, ...firstValid } = validate(first!, servedModel);
  if (grammar && parsed.search) throw invalid('a search takes no tools', { param: 'tools' });
  if (grammar && hasOwnGrammar(parsed)) await checkGrammarSyntax(grammar);
  const othersValid = others.map((prompt) => validate({ ...prompt, structuredOutput: null }, servedModel));
  const valid = [firstValid, ...othersValid].map((each) => ({
    ...each,
    ...(firstValid.reply && { reply: firstValid.reply }),
    ...(parsed.inspect && { inspect: true }),
    ...(edge && { edge: { lockStep: edge.lockStep } }),
  }));
  const prompts = withEchoes(valid, parsed, n, servedModel);
  const prediction = tokenizePrediction(parsed.prompts[0]!.prediction, servedModel);
  const log = edge ? openingLog(prompts[0]!, edge.written, servedModel) : [];
  const items = parsed.search && (await ownItemsOf(prompts[0]!, parsed.search, servedModel));
  const search = parsed.search && { ...parsed.search, prompt: undefined, chat: null, promptTokens: null, items: [] };
  return { ...parsed, prompts, prediction, grammar, n, priority, log, search, items };
}
