// Checks a request against a model. Only a ValidRequest is stored or run.

import { randomInt } from 'node:crypto';
import { RULE_NAMES, RULES, type RuleName } from '../decoding/acceptance/index.js';
import type { Sampling } from '../decoding/sampler.js';
import { invalid, OutriderError } from '../errors.js';
import type { Architecture } from '../model/families/architecture.js';
import type { Tokenizer } from '../model/text/tokenizer.js';
import {
  AUTO_TREE_SIZE,
  GENERATION_OPTIONS,
  REQUEST_OPTIONS,
  TREE_OPTIONS,
  type TreeOptions,
} from '../options/generation.js';
import { ACCEPT_OPTIONS, widthsOf } from '../options/methods.js';
import { fieldOf, settle } from '../options/option.js';
import { type SeedFields, seedFields, withWholeSeed } from '../options/seed.js';
import type { Acceptance, GenerateRequest } from '../services/grpc/messages.js';
import { type CheckedChat, conversationOf } from './conversation.js';
import type { Echo } from './echo.js';
import { tokenizePrediction } from './prediction.js';
import { planReply, type ReplyPlan } from './reply/reply-plan.js';
import type { ItemList } from './search/item-list.js';
import type { StoredSearch } from './search/stored-search.js';

/** The model that a server serves, with the server's defaults and limits. Requests are checked against it. */
export interface ServedModel extends TreeOptions {
  readonly name: string;
  readonly precision: string;
  readonly architecture: Architecture;
  readonly tokenizer: Tokenizer;
  readonly drafters: readonly string[];
  /** The longest sequence that a target has the KV memory for, if that is known. */
  readonly capacityTokens?: number;
  /** The rule of a request that names none; the exact one if not given. */
  readonly accept?: RuleName;
  /** The lossy rules that a request may ask for. */
  readonly lossy?: readonly string[];
  readonly catalogues?: ReadonlyMap<string, ItemList>;
}

/** One prompt and its settings, checked and tokenized, with the defaults filled in. */
export interface ValidRequest extends TreeOptions, ReplyPlan {
  readonly prompt: number[];
  /** The most tokens that the sequence may have, prompt included. */
  readonly maxLength: number;
  readonly sampling: Required<Omit<Sampling, 'exactSeed'>> & SeedFields & { readonly endTokens: number[] };
  readonly stop: readonly string[];
  readonly logprobs: number | undefined;
  /** The drafter's name, or `auto`. It is undefined for plain decoding. */
  readonly drafter: string | undefined;
  /** The tokens that the client expects most of the answer to be. Only drafters read them. */
  readonly prediction?: number[] | undefined;
  /** The acceptance rule and its settings. It is undefined for the exact rule. */
  readonly acceptance?: Acceptance | undefined;
  /** How many children each node has at each depth, if the request asks for a tree of a fixed shape. */
  readonly candidates?: number[] | undefined;
  /** The settings of a beam search, if the request is one. */
  readonly search?: StoredSearch;
  /** Set if an edge client drafts for the request. */
  readonly edge?: { readonly lockStep: boolean };
  /** Set if the answer is to start with the prompt. */
  readonly echo?: Echo;
  /** Whether the answer is to show every round. */
  readonly inspect?: boolean;
}

/** As `maxTokens`, this asks for as many as the context and the KV cache allow. */
export const UNLIMITED = 2 ** 31 - 1;
export const TOO_LONG = { reason: 'context_length_exceeded' };

/** A prompt before it is tokenized. */
interface PromptText {
  readonly text: string;
  /** Set if the text is a rendered conversation. */
  readonly conversation?: CheckedChat;
}

function promptTextOf({ prompt = '', chat }: GenerateRequest, { tokenizer }: ServedModel): PromptText {
  if (!chat?.messages.length) return { text: prompt };
  const conversation = conversationOf(chat);
  const { turns, tools, variables } = conversation;
  return { text: tokenizer.renderChat(turns, { tools, variables }), conversation };
}

function tokenize({ text, conversation }: PromptText, keep: number | undefined, servedModel: ServedModel): number[] {
  const { tokenizer, architecture, name } = servedModel;
  if (text === '') return [];
  // Text that cannot fit is not tokenized.
  const limit = architecture.contextLength * tokenizer.longestToken;
  if (text.length > limit && keep === undefined) {
    throw invalid(
      `the prompt is too long: ${text.length} characters cannot fit the ${architecture.contextLength}-token context of ${name}`,
      TOO_LONG,
    );
  }
  return conversation ? tokenizer.encodeChat(text.slice(-limit)) : tokenizer.encode(text.slice(-limit));
}

function replyPlanOf(
  request: GenerateRequest,
  { text, conversation }: PromptText,
  { tokenizer }: ServedModel,
): ReplyPlan {
  const { chatTemplate } = tokenizer;
  const plan = planReply({
    output: request.structuredOutput ?? undefined,
    conversation,
    syntax: chatTemplate.callSyntax,
    thinking: conversation && chatTemplate.thinkingAfter(text),
  });
  const param = request.ignoreEos ? 'ignore_eos' : request.minTokens ? 'min_tokens' : undefined;
  if (plan.grammar && param)
    throw invalid(
      `${param} does not go with structured output or tools, whose grammar decides where the text may end`,
      { param },
    );
  return plan;
}

function promptOf(tokens: number[], keep: number | undefined, servedModel: ServedModel): number[] {
  const { contextLength, vocabSize } = servedModel.architecture;
  const prompt = keep === undefined ? tokens : tokens.slice(-keep);
  if (prompt.length === 0) throw invalid('the prompt is empty');
  if (prompt.length >= contextLength) {
    const limit = `the context of ${servedModel.name} holds ${contextLength}, answer included`;
    throw invalid(`the prompt is too long: it has ${prompt.length} tokens, and ${limit}`, TOO_LONG);
  }
  const unknown = prompt.find((token) => !(token < vocabSize));
  if (unknown !== undefined) throw invalid(`the prompt has token ${unknown}, outside the vocabulary of ${vocabSize}`);
  return prompt;
}

function drafterOf({ drafter = 'auto' }: GenerateRequest, { drafters }: ServedModel): string | undefined {
  const choices = ['auto', 'none', ...drafters];
  if (!choices.includes(drafter)) {
    throw invalid(
      `drafter must be one of ${choices.join(', ')} on this server, not ${JSON.stringify(drafter.slice(0, 60))}`,
    );
  }
  return drafter === 'none' ? undefined : drafter;
}

/** Throws unless the server allows the lossy rule `name`, which the field `param` asks for. */
export function checkAllowed(param: string, name: string, { lossy = [] }: ServedModel): void {
  if (lossy.includes(name)) return;
  const message = `${param} ${name} is lossy, and the server does not allow it; its operator can give --allow-lossy ${name}`;
  throw new OutriderError('PERMISSION_DENIED', message, { param });
}

function acceptanceOf(
  request: GenerateRequest,
  servedModel: ServedModel,
): Pick<ValidRequest, 'acceptance' | 'candidates'> {
  const options = settle(ACCEPT_OPTIONS, request, fieldOf);
  const { accept: rule = servedModel.accept ?? 'exact', acceptThreshold: threshold, candidates, replacement } = options;
  const { lossy, reads } = RULES[rule];
  const misplaced = (param: string, fits: (name: RuleName) => unknown) =>
    invalid(`${param} is for accept ${RULE_NAMES.filter(fits).join(' and ')}, not ${rule}`, { param });
  if (lossy) checkAllowed('accept', rule, servedModel);
  if (threshold !== undefined && !lossy) throw misplaced('accept_threshold', (name) => RULES[name].lossy);
  if (replacement && reads !== 'draws') throw misplaced('replacement', (name) => RULES[name].reads === 'draws');
  if (
    candidates &&
    ((request.treePolicy ?? 'auto') !== 'auto' || (request.treeSize ?? AUTO_TREE_SIZE) !== AUTO_TREE_SIZE)
  )
    throw invalid('candidates is a whole tree, so it goes with no tree_policy or tree_size', { param: 'candidates' });
  return {
    acceptance: rule === 'exact' ? undefined : { rule, threshold, replacement },
    candidates: candidates === undefined ? undefined : widthsOf(candidates),
  };
}

export function checkInVocabulary(
  param: string,
  tokens: readonly number[],
  { architecture: { vocabSize } }: ServedModel,
): void {
  const unknown = tokens.find((token) => token >= vocabSize);
  if (unknown !== undefined)
    throw invalid(`${param} has token ${unknown}, outside the vocabulary of ${vocabSize}`, { param });
}

function biasOf(request: GenerateRequest, servedModel: ServedModel): Readonly<Record<number, number>> {
  const { logitBias } = settle(REQUEST_OPTIONS, request, fieldOf);
  checkInVocabulary('logit_bias', Object.keys(logitBias).map(Number), servedModel);
  return logitBias;
}

function endTokensOf(stopTokens: readonly number[], ignoreEos: boolean, servedModel: ServedModel): number[] {
  checkInVocabulary('stop_token_ids', stopTokens, servedModel);
  return [...new Set([...(ignoreEos ? [] : servedModel.tokenizer.endTokens), ...stopTokens])];
}

function maxLengthOf(promptLength: number, maxTokens: number, servedModel: ServedModel): number {
  const { architecture, capacityTokens = Infinity } = servedModel;
  const wanted = Math.min(promptLength + maxTokens, architecture.contextLength);
  if (wanted <= capacityTokens) return wanted;
  if (maxTokens === UNLIMITED && promptLength < capacityTokens) return capacityTokens;
  throw invalid(
    `the prompt and max_tokens come to ${wanted} tokens, and the KV cache holds ${capacityTokens}`,
    TOO_LONG,
  );
}

export function validate(request: GenerateRequest, servedModel: ServedModel): ValidRequest {
  const { maxTokens, seed, stop, stopTokenIds, ignoreEos, logprobs, truncatePromptTokens, ...shaping } = settle(
    GENERATION_OPTIONS,
    withWholeSeed(request),
    fieldOf,
  );
  if (shaping.minTokens > maxTokens)
    throw invalid(`min_tokens must be at most max_tokens, ${maxTokens}, not ${shaping.minTokens}`);
  const { treePolicy = servedModel.treePolicy, treeSize = servedModel.treeSize } = request;
  const tree = settle(TREE_OPTIONS, { treePolicy, treeSize: treeSize === AUTO_TREE_SIZE ? 'auto' : treeSize }, fieldOf);
  const drafter = drafterOf(request, servedModel);
  const method = acceptanceOf(request, servedModel);
  const text = promptTextOf(request, servedModel);
  const tokens = request.promptTokens?.ids ?? tokenize(text, truncatePromptTokens, servedModel);
  const prompt = promptOf(tokens, truncatePromptTokens, servedModel);
  const prediction = tokenizePrediction(request.prediction, servedModel);
  return {
    ...tree,
    ...method,
    ...replyPlanOf(request, text, servedModel),
    prompt,
    ...(prediction && { prediction }),
    maxLength: maxLengthOf(prompt.length, maxTokens, servedModel),
    sampling: {
      ...shaping,
      ...seedFields(seed ?? randomInt(2 ** 47)),
      choice: 0,
      logitBias: biasOf(request, servedModel),
      topK: Math.max(0, shaping.topK),
      endTokens: endTokensOf(stopTokenIds, ignoreEos, servedModel),
    },
    stop,
    logprobs,
    drafter: tree.treeSize === 0 && !method.candidates ? undefined : drafter,
  };
}
