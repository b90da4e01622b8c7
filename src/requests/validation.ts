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
import type { ItemList } from './search/item-list.js';
import type { StoredSearch } from './search/stored-search.js';

/** What requests are checked against. */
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
  readonly lossy?: readonly string[];
  readonly catalogues?: ReadonlyMap<string, ItemList>;
}

export interface ValidRequest extends TreeOptions {
  readonly prompt: number[];
  /** Prompt included. */
  readonly maxLength: number;
  readonly sampling: Required<Omit<Sampling, 'exactSeed'>> & SeedFields & { readonly endTokens: number[] };
  readonly stop: readonly string[];
  readonly logprobs: number | undefined;
  /** Undefined for plain decoding. */
  readonly drafter: string | undefined;
  /** Undefined for the exact rule. */
  readonly acceptance?: Acceptance | undefined;
  /** Set for a k-ary tree. */
  readonly candidates?: number[] | undefined;
  /** Set for a beam search. */
  readonly search?: StoredSearch;
  /** Set if its client drafts for it. */
  readonly edge?: { readonly lockStep: boolean };
  /** Set if its answer is to show every round. */
  readonly inspect?: boolean;
}

/** As `maxTokens`, this asks for as many as the context and the KV cache allow. */
export const UNLIMITED = 2 ** 31 - 1;
export const TOO_LONG = { reason: 'context_length_exceeded' };

const MAX_MESSAGES = 4096;

export function checkMessageCount({ length }: readonly unknown[]): void {
  if (length > MAX_MESSAGES)
    throw invalid(`a conversation may have ${MAX_MESSAGES} messages, not ${length}`, { param: 'messages' });
}

function tokenize(
  { prompt, chat, promptTokens }: GenerateRequest,
  keep: number | undefined,
  offering: ServedModel,
): number[] {
  const { tokenizer, architecture, name } = offering;
  if (promptTokens) return promptTokens.ids;
  checkMessageCount(chat?.messages ?? []);
  const text = chat?.messages.length ? tokenizer.renderChat(chat.messages) : (prompt ?? '');
  if (text === '') return [];
  // Text that cannot fit is not tokenized.
  const limit = architecture.contextLength * tokenizer.longestToken;
  if (text.length > limit && keep === undefined) {
    throw invalid(
      `the prompt is too long: ${text.length} characters cannot fit the ${architecture.contextLength}-token context of ${name}`,
      TOO_LONG,
    );
  }
  return chat ? tokenizer.encodeChat(text.slice(-limit)) : tokenizer.encode(text.slice(-limit));
}

function promptOf(request: GenerateRequest, keep: number | undefined, offering: ServedModel): number[] {
  const { contextLength, vocabSize } = offering.architecture;
  const tokens = tokenize(request, keep, offering);
  const prompt = keep === undefined ? tokens : tokens.slice(-keep);
  if (prompt.length === 0) throw invalid('the prompt is empty');
  if (prompt.length >= contextLength) {
    const limit = `the context of ${offering.name} holds ${contextLength}, answer included`;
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

export function checkAllowed(param: string, name: string, { lossy = [] }: ServedModel): void {
  if (lossy.includes(name)) return;
  const message = `${param} ${name} is lossy, and the server does not allow it; its operator can give --allow-lossy ${name}`;
  throw new OutriderError('PERMISSION_DENIED', message, { param });
}

function acceptanceOf(
  request: GenerateRequest,
  offering: ServedModel,
): Pick<ValidRequest, 'acceptance' | 'candidates'> {
  const options = settle(ACCEPT_OPTIONS, request, fieldOf);
  const { accept: rule = offering.accept ?? 'exact', acceptThreshold: threshold, candidates, replacement } = options;
  const { lossy, reads } = RULES[rule];
  const misplaced = (param: string, fits: (name: RuleName) => unknown) =>
    invalid(`${param} is for accept ${RULE_NAMES.filter(fits).join(' and ')}, not ${rule}`, { param });
  if (lossy) checkAllowed('accept', rule, offering);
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

function biasOf(
  request: GenerateRequest,
  { architecture: { vocabSize } }: ServedModel,
): Readonly<Record<number, number>> {
  const { logitBias } = settle(REQUEST_OPTIONS, request, fieldOf);
  const unknown = Object.keys(logitBias).find((token) => Number(token) >= vocabSize);
  if (unknown !== undefined)
    throw invalid(`logit_bias has token ${unknown}, outside the vocabulary of ${vocabSize}`, { param: 'logit_bias' });
  return logitBias;
}

function maxLengthOf(promptLength: number, maxTokens: number, offering: ServedModel): number {
  const { architecture, capacityTokens = Infinity } = offering;
  const wanted = Math.min(promptLength + maxTokens, architecture.contextLength);
  if (wanted <= capacityTokens) return wanted;
  if (maxTokens === UNLIMITED && promptLength < capacityTokens) return capacityTokens;
  throw invalid(
    `the prompt and max_tokens come to ${wanted} tokens, and the KV cache holds ${capacityTokens}`,
    TOO_LONG,
  );
}

export function validate(request: GenerateRequest, offering: ServedModel): ValidRequest {
  const { maxTokens, seed, stop, ignoreEos, logprobs, truncatePromptTokens, ...shaping } = settle(
    GENERATION_OPTIONS,
    withWholeSeed(request),
    fieldOf,
  );
  if (shaping.minTokens > maxTokens)
    throw invalid(`min_tokens must be at most max_tokens, ${maxTokens}, not ${shaping.minTokens}`);
  const { treePolicy = offering.treePolicy, treeSize = offering.treeSize } = request;
  const tree = settle(TREE_OPTIONS, { treePolicy, treeSize: treeSize === AUTO_TREE_SIZE ? 'auto' : treeSize }, fieldOf);
  const [drafter, method] = [drafterOf(request, offering), acceptanceOf(request, offering)];
  const prompt = promptOf(request, truncatePromptTokens, offering);
  return {
    ...tree,
    ...method,
    prompt,
    maxLength: maxLengthOf(prompt.length, maxTokens, offering),
    sampling: {
      ...shaping,
      ...seedFields(seed ?? randomInt(2 ** 47)),
      choice: 0,
      logitBias: biasOf(request, offering),
      topK: Math.max(0, shaping.topK),
      endTokens: ignoreEos ? [] : [...offering.tokenizer.endTokens],
    },
    stop,
    logprobs,
    drafter: tree.treeSize === 0 && !method.candidates ? undefined : drafter,
  };
}
