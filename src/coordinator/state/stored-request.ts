// The formats of a stored request and of its log's entries. A later release must still read these; see
// test/fixtures/stored.
import { randomBytes } from 'node:crypto';
import { z } from 'zod';
import { OutriderError } from '../../errors.js';
import { damaged, parseJsonObject } from '../../model/files.js';
import { MAX_COMPLETIONS } from '../../options/generation.js';
import type { TargetProgress } from '../../requests/completion/completion-builder.js';
import type { ValidRequest } from '../../requests/validation.js';
import type { TraceCarrier } from '../../services/telemetry/tracing.js';

/** Version 2 adds beam search, 3 adds seeds of 2^53 or more, and 4 adds echoed prompts, grammars and parsed replies. */
const REQUEST_VERSION = 4;

/** The oldest version that can hold the request, so that coordinators of earlier releases can share all that they know. */
export function versionOf(prompts: readonly ValidRequest[]): number {
  if (prompts.some(({ echo, reply }) => echo || reply)) return 4;
  if (prompts.some(({ sampling }) => sampling.exactSeed)) return 3;
  return prompts.some(({ search }) => search) ? 2 : 1;
}

/** A request's id starts with its kind, as in OpenAI's API. */
export type RequestKind = 'cmpl' | 'chatcmpl';

export interface StoredRequest {
  readonly version: number;
  readonly id: string;
  /** The fingerprint of its API key; empty on a server that has none. */
  readonly owner: string;
  /** When the request arrived, in milliseconds since 1970. */
  readonly createdAt: number;
  readonly priority: number;
  /** Whether the request runs in the background, even with no client reading it. */
  readonly detached: boolean;
  /** How long the request is kept once it has paused or ended. */
  readonly keepMs: number;
  readonly trace: TraceCarrier;
  /** How many completions each prompt gets. */
  readonly n: number;
  readonly prompts: readonly ValidRequest[];
  /**
   * The tokens that every completion is expected to repeat. They need no version of their own, because a coordinator
   * that does not know of them writes the same text.
   */
  readonly prediction?: number[] | undefined;
  /** The EBNF that every completion follows. A request that has one also has a `reply` in each prompt. */
  readonly grammar?: string | undefined;
}

/** Where a sequence is being decoded. */
export interface SequenceLocation {
  /** HOST:PORT of the target's token channel. */
  readonly target: string;
  readonly sequence: string;
  readonly attempt: number;
}

/** One entry of a request's log. Text is made from these as they are read. */
export interface LogEntry extends TargetProgress {
  /**
   * Where an edge request's sequence is being decoded, in an entry with no steps. The coordinator that holds the
   * client's call dials this target.
   */
  readonly seat?: SequenceLocation;
}

export const newRequestId = (kind: RequestKind): string => `${kind}-${randomBytes(16).toString('hex')}`;
export const isRequestId = (text: string): boolean => /^(chat)?cmpl-[\da-f]{32}$/.test(text);

const count = z.int().min(0);
/** A list of token ids. It is one custom check, with no report on each element, since a prompt may have a million. */
const TOKENS = z.custom((value) => Array.isArray(value) && value.every((id) => Number.isInteger(id) && id >= 0));

/** The schemas from here on check what a reader relies on, and let any further field pass. */
const CALL_SYNTAX = z.object({
  openings: z.array(z.object({ trigger: z.string().min(1), rest: z.string() })).min(1),
  afterName: z.string().min(1),
  between: z.string().optional(),
  closing: z.string(),
  idPrefix: z.string(),
});
const PROMPT = z.object({
  prompt: TOKENS,
  maxLength: count,
  stop: z.array(z.string()),
  sampling: z.object({ seed: z.number(), exactSeed: z.string().optional(), minTokens: count, endTokens: TOKENS }),
  echo: z.object({ text: z.string(), starts: TOKENS }).optional(),
  reply: z.object({ thinking: z.enum(['open', 'optional']).optional(), calls: CALL_SYNTAX.optional() }).optional(),
});
const REQUEST = z.object({
  id: z.string(),
  owner: z.string(),
  createdAt: count,
  keepMs: count,
  priority: z.int(),
  trace: z.record(z.string(), z.string()),
  n: count.min(1).max(MAX_COMPLETIONS),
  prompts: z.array(PROMPT).min(1).max(MAX_COMPLETIONS),
  prediction: TOKENS.optional(),
  grammar: z.string().optional(),
});
const LOGPROBS = z.custom((value) => Array.isArray(value) && value.every((each) => Array.isArray(each?.top)));
const STEP = z.object({
  tokens: TOKENS,
  drafted: count,
  accepted: count,
  drafter: z.string(),
  logprobs: LOGPROBS,
  promptLogprobs: z.object({ entries: LOGPROBS }).nullish(),
  relaxed: TOKENS.optional(),
});
const ENTRY = z.object({
  choice: count,
  position: count,
  finishReason: z.string(),
  timing: z.record(z.string(), z.number().nullable()).nullish(),
  steps: z.array(STEP),
});

function checked<T>(value: unknown, schema: z.ZodType, name: string): T {
  const [issue] = schema.safeParse(value).error?.issues ?? [];
  if (issue) throw damaged(name, `its ${issue.path.join('.')} is malformed`);
  return value as T;
}

export function parseRequest(body: string): StoredRequest {
  const request = parseJsonObject(body, 'the stored request');
  if (!Number.isInteger(request.version)) throw damaged('the stored request', 'it has no version');
  if ((request.version as number) <= REQUEST_VERSION) return checked(request, REQUEST, 'the stored request');
  const cause = `the request was stored in format ${request.version}, and this coordinator reads up to ${REQUEST_VERSION}`;
  throw new OutriderError('FAILED_PRECONDITION', `${cause}; upgrade it`);
}

/** Parses and checks a log entry. `choices` is how many completions the request has. */
export function parseEntry(text: string, choices: number): LogEntry {
  const name = "an entry of the request's log";
  const entry = checked<LogEntry>(parseJsonObject(text, name), ENTRY, name);
  if (entry.choice >= choices) throw damaged(name, `it is for choice ${entry.choice} of ${choices}`);
  return entry;
}

export function promptTokensOf({ prompts }: StoredRequest): number {
  return prompts.reduce((sum, { prompt }) => sum + prompt.length, 0);
}

/** Returns one request for each completion, prompt by prompt. */
export function choicesOf({ prompts, prediction, grammar, n }: StoredRequest): ValidRequest[] {
  return prompts.flatMap((prompt) =>
    Array.from({ length: n }, (_, choice) => ({
      ...prompt,
      prediction,
      grammar,
      sampling: { ...prompt.sampling, choice },
    })),
  );
}
