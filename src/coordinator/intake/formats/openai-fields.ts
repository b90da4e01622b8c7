// Decides what to do with a request's extra fields, which are those that are not among our options. One that could
// change the answer is refused, unless it has a value that asks for nothing. Any other is ignored, as clients expect of
// OpenAI's own server.
import { isDeepStrictEqual } from 'node:util';
import { invalid, type OutriderError } from '../../../errors.js';
import type { Json } from '../../../model/files.js';

export interface FieldRules {
  /** Fields that we know and cannot honour, each with the values that ask for nothing. */
  readonly unsupported: Readonly<Record<string, readonly unknown[]>>;
  /** Fields that we know cannot change the answer. */
  readonly harmless: readonly string[];
}

/** A route takes out the fields that it reads, such as `tools`, before these rules are applied to the rest. */
export const BODY_RULES: FieldRules = {
  unsupported: {
    // These fields are OpenAI's.
    audio: [],
    best_of: [1],
    echo: [false],
    function_call: ['none', 'auto'],
    functions: [[]],
    modalities: [['text'], []],
    reasoning_effort: ['none'],
    response_format: [{ type: 'text' }],
    suffix: [''],
    tool_choice: ['none', 'auto'],
    tools: [[]],
    verbosity: ['medium'],
    web_search_options: [],
    // These fields are vLLM's and llama.cpp's.
    add_generation_prompt: [true],
    allowed_token_ids: [],
    bad_words: [[]],
    chat_template: [],
    chat_template_kwargs: [{}],
    continue_final_message: [false],
    documents: [[]],
    grammar: [''],
    guided_choice: [],
    guided_grammar: [],
    guided_json: [],
    guided_regex: [],
    include_stop_str_in_output: [false],
    json_schema: [],
    length_penalty: [1],
    mirostat: [0],
    prompt_embeds: [],
    prompt_logprobs: [],
    repeat_penalty: [1],
    skip_special_tokens: [true],
    structured_outputs: [{}],
    typical_p: [1],
    use_beam_search: [false],
  },
  harmless: [
    'metadata',
    'parallel_tool_calls',
    'prediction',
    'prompt_cache_key',
    'prompt_cache_retention',
    'safety_identifier',
    'service_tier',
    'store',
    'user',
  ],
};

export const MESSAGE_RULES: FieldRules = {
  unsupported: { audio: [], function_call: [] },
  harmless: ['annotations', 'parsed'],
};

/**
 * For the APIs whose answers have no place for several completions, or for anything beside the reply. Each has its own field
 * in place of `response_format`.
 */
export const ONE_ANSWER_RULES: FieldRules = {
  unsupported: {
    n: [1],
    background: [false],
    inspect: [false],
    logprobs: [false],
    top_logprobs: [0],
    response_format: [],
  },
  harmless: [],
};

export const STREAM_OPTION_RULES: FieldRules = { unsupported: {}, harmless: ['include_obfuscation'] };

const MAX_NAME = 60;
/** Of one request's unknown fields, only this many are reported. */
const MAX_UNKNOWN = 16;

function unsupported(param: string, neutral: readonly unknown[]): OutriderError {
  const note = neutral.length > 0 ? `, except as ${neutral.map((value) => JSON.stringify(value)).join(' or ')}` : '';
  return invalid(`${param} is not supported${note}`, { param, reason: 'unsupported_parameter' });
}

/** Applies the rules to the fields of one request that nothing else reads. */
export class ExtraFields {
  /** The names of the fields that no rule knows, for the log. */
  readonly unknown = new Set<string>();

  /** `place` says where in the request the fields are, such as `messages[2].`. Null stands for not given. */
  check(fields: Json, rules: FieldRules, place = ''): void {
    for (const [name, value] of Object.entries(fields)) {
      if (value === null || value === undefined || rules.harmless.includes(name)) continue;
      const neutral = Object.hasOwn(rules.unsupported, name) ? rules.unsupported[name] : undefined;
      if (neutral?.some((each) => isDeepStrictEqual(value, each))) continue;
      if (neutral) throw unsupported(place + name, neutral);
      if (this.unknown.size < MAX_UNKNOWN) this.unknown.add(place.replace(/\d+/, '') + name.slice(0, MAX_NAME));
    }
  }
}

/** Applies only the refusals of some rules, to fields that will be read later. */
export function refuseUnsupported(fields: Json, rules: FieldRules): void {
  new ExtraFields().check(fields, rules);
}
