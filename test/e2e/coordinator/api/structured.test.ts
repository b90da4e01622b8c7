// Structured output, tools and reasoning through every way in. The model has random weights, so the grammar does all the work.
import fs from 'node:fs';
import path from 'node:path';
import Anthropic from '@anthropic-ai/sdk';
import { afterAll, describe, expect, it } from 'vitest';
import { editJson, randomLlama, readJson, scratch } from '../../../support/checkpoints.js';
import { closeEdges, disturbedEdge, edgeTo } from '../../../support/edge.js';
import { skipTiming } from '../../../support/models.js';
import { outrider } from '../../../support/processes.js';
import { refusalOf } from '../../../support/refusal.js';
import { faultOf } from '../../../support/schemas.js';
import { useServer } from '../../../support/server.js';

// The model thinks unless it is told not to. It ends its thinking with a control token, which takes the last id.
const THINK_END = 299;
const folder = randomLlama({ context: 4000 });
const { model, added_tokens } = readJson(folder, 'tokenizer.json');
const { 'Ã©': _, ...vocab } = model.vocab;
editJson(folder, 'tokenizer.json', {
  model: { ...model, vocab, merges: model.merges.filter((pair) => [pair].flat().join('').replace(' ', '') !== 'Ã©') },
  added_tokens: [...added_tokens, { ...added_tokens[0], id: THINK_END, content: '</think>' }],
});
editJson(folder, 'tokenizer_config.json', {
  chat_template:
    '{% for m in messages %}{{ m.reasoning_content }}{{ m.content }}<|end|>{% endfor %}{{ mood }}<think>{% if enable_thinking is false %}</think>{% endif %}',
});
await skipTiming(folder);

const apiKey = 'a-key-for-these-tests';
const flags = ['--model', folder, '--served-model-name', 'tiny', '--draft', 'recycle', '--edge-draft', 'self', 'ngram'];
const server = useServer([...flags, '--api-key', apiKey], { apiKey, backend: 'Redis' });
afterAll(closeEdges);

const schema = {
  type: 'object',
  properties: {
    kind: { enum: ['fox', 'dog'] },
    code: { type: 'string', pattern: '^[a-z]{30}$' },
    age: { type: 'integer', minimum: 0, maximum: 9 },
  },
  required: ['kind', 'code', 'age'],
};
const tools = ['find', 'feed'].map((name) => ({ type: 'function', function: { name, parameters: schema } }));
const messages = [{ role: 'user', content: 'the fox' }];
const thinking = { model: 'tiny', seed: 3, max_tokens: 900, logit_bias: { [THINK_END]: 3, 0: -100 } };
const chat = { ...thinking, messages, reasoning_effort: 'none' };
const post = async (route, body) => (await server.post(route, body)).json();
const messageOf = async (body) => (await post('chat/completions', { ...chat, ...body })).choices[0].message;

describe('structured output', () => {
  it('gives one text over HTTP, gRPC, the command line and an edge client', async () => {
    const request = { prompt: 'the', seed: 5, maxTokens: 200, structuredOutput: { jsonSchema: schema } };
    const { text, finishReason, stats } = await server.grpc.generate({ ...request, drafter: 'none' });
    expect([faultOf(schema, text), finishReason, stats.drafted]).toEqual([undefined, 'stop', 0]);
    expect((await server.grpc.generate(request)).text).toBe(text);
    for (const asked of [
      { response_format: { type: 'json_schema', json_schema: { name: 'pet', schema } } },
      { structured_outputs: { json: JSON.stringify(schema) } },
      { guided_json: schema, prompt: ['the', 'the'] },
    ]) {
      const { choices } = await post('completions', { prompt: 'the', seed: 5, max_tokens: 200, ...asked });
      for (const choice of choices) expect(choice.text).toBe(text);
    }
    const file = path.join(scratch(), 'schema.json');
    fs.writeFileSync(file, Buffer.from(`\uFEFF${JSON.stringify(schema, null, 2).replaceAll('\n', '\r\n')}`, 'utf16le'));
    const remote = ['--server', server.address, '--api-key', apiKey];
    expect((await outrider(['generate', 'the', '--seed', 5, '--json-schema', file, ...remote])).stdout).toBe(
      `${text}\n`,
    );
    expect((await (await edgeTo(server.address, { apiKey, draft: 'ngram' })).generate(request)).text).toBe(text);
  });

  it.each([
    [{ structured_outputs: { regex: '\\d{3}-[α-ω]' } }, /^\d{3}-[α-ω]$/],
    [{ structured_outputs: { choice: ['the <|end|>', 'a "fox"'] } }, /^(the <\|end\|>|a "fox")$/],
    [{ structured_outputs: { grammar: 'root ::= "(" item ")"\nitem ::= [xy]{2}' } }, /^\([xy]{2}\)$/],
    [{ response_format: { type: 'json_object' }, logit_bias: { [vocab['}']]: 100 } }, /^\{\}$/],
  ])('holds an answer to %j', async (asked, pattern) => {
    expect((await messageOf(asked)).content).toMatch(pattern);
  });

  it('keeps to the grammar when an edge client writes alone', async () => {
    const client = await edgeTo(server.address, { apiKey, draft: 'self', network: 'delay=1', linkTimeoutMs: 1000 });
    const request = {
      messages,
      seed: 5,
      maxTokens: 900,
      logitBias: thinking.logit_bias,
      structuredOutput: { jsonSchema: schema },
    };
    const options = { templateKwargs: { enable_thinking: false }, lockStep: true, treeSize: 1, unverified: 'keep' };
    const { text, unverified } = await disturbedEdge(client, { ...request, ...options }, () => client.link.cut());
    expect(faultOf(schema, text), text).toBeUndefined();
    expect(unverified).toHaveLength(1);
  });

  it.each([
    [{ response_format: { type: 'json_schema', json_schema: { schema: { not: {} } } } }, '"not" cannot be enforced'],
    [
      { response_format: { type: 'json_schema', json_schema: {} } },
      'response_format.json_schema.schema must be an object',
    ],
    [{ response_format: { type: 'xml' } }, 'has the type "xml"'],
    [{ structured_outputs: { regex: 'a(?=b)' } }, 'regex cannot be enforced: (?=b) is not supported'],
    [{ structured_outputs: { grammar: 'root ::= other' }, stream: true }, /line 1.*"other" is not defined/],
    [{ structured_outputs: { grammar: 'start: "a"' } }, 'Lark grammars are not supported'],
    [{ structured_outputs: { choice: [] } }, 'choice must have 1 to 10000 texts'],
    [{ structured_outputs: { json: '['.repeat(99) } }, 'nested over 64 deep'],
    [{ structured_outputs: { regex: 'a', choice: ['a'] } }, 'both shape the answer'],
    [{ guided_regex: 'a', ignore_eos: true }, 'ignore_eos does not go with structured output'],
    [{ tools: [{ type: 'custom' }] }, 'tools[0] has the type "custom"'],
    [{ tools: [tools[0], tools[0]] }, 'two tools are named find'],
    [{ tools: [{ type: 'function', function: { name: 'a"b' } }] }, 'the name of tools[0] must be'],
    [
      { tools: [{ type: 'function', function: { name: 'a', parameters: { type: 'string' } } }] },
      'must be the schema of an object',
    ],
    [
      { tools, tool_choice: { type: 'function', function: { name: 'other' } } },
      'names "other", which is not among the tools',
    ],
    [{ tool_choice: 'required' }, 'there are no tools'],
    [{ messages: [{ role: 'tool', content: 'a' }] }, 'messages[0].tool_call_id is not valid'],
    [{ chat_template_kwargs: { messages: [] } }, 'cannot set messages'],
    [{ reasoning_effort: 'lots' }, 'reasoning_effort is not valid'],
  ])('refuses %j', async (asked, message) => {
    const response = await server.post('chat/completions', { ...chat, ...asked });
    expect([response.status, (await response.json()).error.message]).toEqual([
      400,
      expect[message.exec ? 'stringMatching' : 'stringContaining'](message),
    ]);
  });

  it('names the file whose schema is not JSON', async () => {
    const file = path.join(scratch(), 'schema.json');
    fs.writeFileSync(file, '{"type": ');
    expect(await refusalOf(['generate', 'the', '--json-schema', file])).toContain(`${file} is not valid JSON`);
  });
});

describe('tools', () => {
  // The penalty makes the comma less likely with each call, so that the list ends.
  const twoOrMore = {
    ...chat,
    tools,
    tool_choice: 'required',
    logit_bias: { [vocab[',']]: 2 },
    seed: 2,
    frequency_penalty: 0.3,
  };
  const bare = (calls) => calls.map(({ function: { name, arguments: text } }) => [name, text]);

  it('gives the same calls whole, streamed, resumed and over gRPC', async () => {
    const answer = await post('chat/completions', twoOrMore);
    const [{ message, finish_reason }] = answer.choices;
    expect([message.content, finish_reason, message.tool_calls.length > 1]).toEqual([null, 'tool_calls', true]);
    for (const [, text] of bare(message.tool_calls)) expect(faultOf(schema, text)).toBeUndefined();

    const streamed = await server.openai.chat.completions.stream(twoOrMore).finalChatCompletion();
    expect(bare(streamed.choices[0].message.tool_calls)).toEqual(bare(message.tool_calls));
    const own = tools.map((tool) => tool.function);
    const request = { messages, tools: own, toolChoice: 'required', templateKwargs: { enable_thinking: false } };
    const { toolCalls } = await server.grpc.generate({
      ...request,
      seed: 2,
      maxTokens: 900,
      logitBias: twoOrMore.logit_bias,
      frequencyPenalty: twoOrMore.frequency_penalty,
    });
    expect(toolCalls.map(({ name, arguments: text }) => [name, text])).toEqual(bare(message.tool_calls));

    const rest = [];
    for await (const chunk of server.grpc.resume(answer.id, [60])) rest.push(...(chunk.toolCalls ?? []));
    expect(rest[0]).not.toHaveProperty('id');
    const ending = rest.flatMap(({ index, arguments: text }) => (index === 0 ? text : [])).join('');
    expect(message.tool_calls[0].function.arguments.slice(-ending.length)).toBe(ending);
    expect(rest.flatMap(({ id }) => id ?? [])).toEqual(message.tool_calls.slice(1).map(({ id }) => id));
  });

  it('keeps the calls whole in an answer that is too large to hold', async () => {
    const large = await post('chat/completions', {
      ...twoOrMore,
      n: 2,
      seed: 2,
      logprobs: true,
      top_logprobs: 20,
      logit_bias: { [vocab[']']]: -100 },
      max_tokens: 400,
    });
    const small = await messageOf({ ...twoOrMore, logit_bias: { [vocab[']']]: -100 }, max_tokens: 400 });
    expect([large.choices[0].finish_reason, large.choices[0].logprobs.content.length]).toEqual(['length', 400]);
    expect(bare(large.choices[0].message.tool_calls)).toEqual(bare(small.tool_calls));
    const ids = large.choices.flatMap(({ message }) => message.tool_calls.map(({ id }) => id));
    expect(new Set(ids).size).toBe(ids.length);
  });

  it('obeys each tool_choice', async () => {
    const namesUnder = async (more) =>
      (await messageOf({ ...twoOrMore, ...more })).tool_calls?.map((call) => call.function.name);
    expect(await namesUnder({ parallel_tool_calls: false })).toHaveLength(1);
    for (const {
      function: { name },
    } of tools) {
      const named = { type: 'function', function: { name } };
      expect(await namesUnder({ tool_choice: named })).toEqual([name]);
      const allowed = { type: 'allowed_tools', allowed_tools: { mode: 'required', tools: [named] } };
      expect(new Set(await namesUnder({ tool_choice: allowed }))).toEqual(new Set([name]));
    }
    expect(await messageOf({ tools, tool_choice: 'none', max_tokens: 9 })).toEqual(await messageOf({ max_tokens: 9 }));
  });

  it("reads nothing before the start of the last answer, in an agent's tenth turn", async () => {
    const small = [
      {
        type: 'function',
        function: { name: 'count', parameters: { properties: { n: { type: 'boolean' } }, required: ['n'] } },
      },
    ];
    const conversation = [...messages];
    let before = 0;
    for (let turn = 1; turn <= 10; turn++) {
      const body = {
        ...thinking,
        messages: conversation,
        tools: small,
        tool_choice: 'required',
        parallel_tool_calls: false,
      };
      const {
        choices: [{ message }],
        usage,
      } = await post('chat/completions', { ...body, reasoning_effort: 'none' });
      // This template ends each prompt with an empty stretch of thinking, which it leaves out of earlier turns.
      expect(usage.prompt_tokens_details.cached_tokens).toBeGreaterThanOrEqual(before - '<think>'.length - 1);
      before = usage.prompt_tokens;
      conversation.push(message, { role: 'tool', tool_call_id: message.tool_calls[0].id, content: `result ${turn}` });
    }
  });
});

describe('a model that thinks', () => {
  const format = { type: 'json_schema', name: 'pet', schema };
  const anthropicAt = (key) => new Anthropic({ baseURL: server.url, apiKey: key, maxRetries: 0 });

  it('gives its thinking apart from an answer that fits the schema, in every API', async () => {
    const body = { ...thinking, messages, response_format: { type: 'json_schema', json_schema: format } };
    const {
      choices: [{ message }],
      usage,
    } = await post('chat/completions', body);
    const { reasoning, content } = message;
    expect([faultOf(schema, content), message.reasoning_content]).toEqual([undefined, reasoning]);
    expect(reasoning).toMatch(/^(?!.*think>)./s);
    expect(usage.completion_tokens_details.reasoning_tokens).toSatisfy(
      (count) => count > 0 && count < usage.completion_tokens,
    );

    const { max_tokens, ...shared } = thinking;
    const asResponse = { ...shared, input: 'the fox', text: { format } };
    for (const { output, status } of [
      await server.openai.responses.create(asResponse),
      await server.openai.responses.stream(asResponse).finalResponse(),
    ])
      expect([status, ...output.map(({ type, content: [{ text }] }) => [type, text])]).toEqual([
        'completed',
        ['reasoning', reasoning],
        ['message', content],
      ]);

    const asMessage = {
      ...thinking,
      messages,
      thinking: { type: 'enabled', budget_tokens: 1024 },
      output_config: { format },
    };
    const { messages: api } = anthropicAt(apiKey);
    for (const answer of [await api.create(asMessage), await api.stream(asMessage).finalMessage()])
      expect(answer).toMatchObject({
        stop_reason: 'end_turn',
        content: [
          { type: 'thinking', thinking: reasoning },
          { type: 'text', text: content },
        ],
      });

    const request = { messages, seed: 3, maxTokens: 900, logitBias: thinking.logit_bias };
    expect(await server.grpc.generate({ ...request, structuredOutput: { jsonSchema: schema } })).toMatchObject({
      reasoning,
      text: content,
    });
  });

  it('leaves the thinking in the text for a client that has not asked to have it apart', async () => {
    const request = { messages, seed: 3, maxTokens: 60, logitBias: thinking.logit_bias };
    const whole = await server.grpc.generate(request);
    const apart = await server.grpc.generate({ ...request, separateReasoning: true });
    expect([whole.reasoning, whole.tokens]).toEqual([undefined, apart.tokens]);
    expect(whole.text.startsWith(apart.reasoning)).toBe(true);
    expect((await messageOf({ reasoning_effort: null, max_tokens: 60, separate_reasoning: false })).content).toBe(
      whole.text,
    );
  });

  it('counts the tokens that a request would have, with its tools and its variables', async () => {
    const promptTokens = async (more) =>
      (await post('chat/completions', { ...chat, max_tokens: 1, ...more })).usage.prompt_tokens;
    const withTools = await promptTokens({ tools });
    expect(await promptTokens({ chat_template_kwargs: { mood: '<|end|>' } })).toBe(
      (await promptTokens({})) + '<|end|>'.length,
    );
    const described = tools.map(({ function: { name } }) => ({ name, input_schema: schema }));
    expect(await anthropicAt(apiKey).messages.countTokens({ model: 'tiny', messages, tools: described })).toEqual({
      input_tokens: withTools,
    });
    const flat = tools.map((tool) => ({ type: 'function', ...tool.function }));
    const counted = await server.openai.responses.inputTokens.count({
      input: messages,
      tools: flat,
      reasoning: { effort: 'none' },
    });
    expect(counted).toEqual({ object: 'response.input_tokens', input_tokens: withTools });
  });

  it('says why an answer ended, in the words of each API', async () => {
    const { messages: api } = anthropicAt(apiKey);
    const body = { ...thinking, messages, guided_choice: ['one two three'] };
    expect(await api.create({ ...body, max_tokens: 2 })).toMatchObject({
      stop_reason: 'max_tokens',
      usage: { output_tokens: 2 },
    });
    expect(await api.create({ ...body, stop_sequences: ['x', ' two'] })).toMatchObject({
      stop_reason: 'stop_sequence',
      stop_sequence: ' two',
      content: [{ text: 'one' }],
    });
    const cut = await server.openai.responses.create({ input: 'the', max_output_tokens: 2, logit_bias: { 0: -100 } });
    expect(cut).toMatchObject({ status: 'incomplete', incomplete_details: { reason: 'max_output_tokens' } });
  });

  it('keeps every digit of a large argument, and marks a call that a stop string has cut', async () => {
    const id = { type: 'integer', minimum: 1e18 };
    const tool = { name: 'find', input_schema: { type: 'object', properties: { id }, required: ['id'] } };
    const body = { ...thinking, messages, tools: [tool], tool_choice: { type: 'tool', name: 'find' } };
    const streamed = await anthropicAt(apiKey).messages.create({ ...body, stream: true });
    let input = '';
    for await (const { delta } of streamed) input += delta?.partial_json ?? '';
    expect(input).toMatch(/\d{19}/);
    expect(await (await server.post('messages', body)).text()).toContain(`"input":${input}`);
    const cut = await server.openai.responses.create({
      input: 'the',
      tools: [{ type: 'function', name: 'find', parameters: tool.input_schema }],
      tool_choice: 'required',
      reasoning: { effort: 'none' },
      stop: ['id'],
    });
    expect(cut).toMatchObject({ status: 'incomplete', output: [{ type: 'function_call', status: 'incomplete' }] });
  });

  it("refuses what the two APIs leave out, and a wrong key, in each API's own form", async () => {
    const ask = (body, key = apiKey) =>
      anthropicAt(key)
        .messages.create({ ...thinking, messages, ...body })
        .catch((error) => [error.status, error.error]);
    const refusal = (status, type, message) => [
      status,
      { type: 'error', error: { type, message: expect.stringContaining(message) } },
    ];
    expect(await ask({}, 'wrong')).toEqual(refusal(401, 'authentication_error', 'key is wrong'));
    expect(await ask({ model: 'other' })).toEqual(refusal(404, 'not_found_error', 'not served here'));
    for (const [body, message] of [
      [{ messages: [{ role: 'user', content: [{ type: 'image' }] }] }, 'messages[0].content[0] has the type "image"'],
      [{ messages: [...messages, { role: 'assistant', content: 'The' }] }, 'cannot be prefilled'],
      [{ tools: [{ type: 'web_search_20250305', name: 'web_search' }] }, 'tools[0] has the type'],
      [{ n: 2 }, 'n is not supported'],
    ])
      expect(await ask(body)).toEqual(refusal(400, 'invalid_request_error', message));
    for (const [body, message] of [
      [{ previous_response_id: 'resp_1' }, 'responses are not stored'],
      [
        { input: [{ role: 'user', content: [{ type: 'input_image' }] }] },
        'input[0].content[0] has the type "input_image"',
      ],
      [{ tools: [{ type: 'web_search' }] }, 'tools[0] has the type "web_search"'],
      [{ background: true }, 'background is not supported'],
      [{ response_format: { type: 'json_object' } }, 'response_format is not supported'],
    ])
      expect((await post('responses', { input: 'the', ...body })).error.message).toContain(message);
  });
});
