// A typed extraction and a two-step tool loop on SmolLM2-135M, through the official clients, streamed and not.
import path from 'node:path';
import Anthropic from '@anthropic-ai/sdk';
import { zodOutputFormat } from '@anthropic-ai/sdk/helpers/zod';
import { zodFunction, zodResponseFormat, zodResponsesFunction, zodTextFormat } from 'openai/helpers/zod';
import { describe, expect, it } from 'vitest';
import { z } from 'zod';
import { SMOLLM2 } from '../../support/checkpoints.js';
import { runPython } from '../../support/python.js';
import { useServer } from '../../support/server.js';
import { prepare } from '../prepare.js';

const server = useServer(async () => {
  await prepare(SMOLLM2, 'q8');
  return ['--model', SMOLLM2, '--precision', 'q8', '--draft', 'recycle'];
});

const EXTRACTION = 'Ada is 36 years old. Give her name and her age as JSON.';
const QUESTION = 'What is the weather in Oslo?';
const RESULT = 'It is snowing in Oslo.';
const EXPECTED = { person: { name: 'Ada', age: 36 }, city: 'Oslo', answer: expect.stringMatching(/snow/) };

const Person = z.object({ name: z.string(), age: z.number().int() });
const weather = {
  name: 'get_weather',
  description: 'Get the current weather in a city.',
  parameters: z.object({ city: z.enum(['Paris', 'Oslo']) }),
};
const shared = { model: SMOLLM2, temperature: 0 };
const said = (content) => ({ role: 'user', content });
// So small a model seldom judges rightly whether to call, so each step says.
const mustCall = { tool_choice: 'required', parallel_tool_calls: false };

it("works with OpenAI's Python client", async () => {
  const script = path.join(import.meta.dirname, 'agent_clients.py');
  expect(await runPython(script, ['openai==3.76.1'], [server.url, SMOLLM2, EXTRACTION, QUESTION, RESULT])).toEqual(
    Array(4).fill(EXPECTED),
  );
});

describe.each([false, true])('with stream %s', (isStreamed) => {
  it("works with chat completions in OpenAI's Node.js client", async () => {
    const { completions } = server.openai.chat;
    const ask = async (body) => {
      const request = { ...shared, ...body };
      return (await (isStreamed ? completions.stream(request).finalChatCompletion() : completions.parse(request)))
        .choices[0].message;
    };
    const { parsed: person } = await ask({
      messages: [said(EXTRACTION)],
      response_format: zodResponseFormat(Person, 'person'),
    });
    const tools = [zodFunction(weather)];
    const asked = await ask({ messages: [said(QUESTION)], tools, ...mustCall });
    const [call] = asked.tool_calls;
    const messages = [said(QUESTION), asked, { role: 'tool', tool_call_id: call.id, content: RESULT }];
    const { content: answer } = await ask({ messages, tools, tool_choice: 'none', max_tokens: 60 });
    expect({ person, ...call.function.parsed_arguments, answer }).toEqual(EXPECTED);
  });

  it("works with responses in OpenAI's Node.js client", async () => {
    const { responses } = server.openai;
    const ask = (body) =>
      isStreamed ? responses.stream({ ...shared, ...body }).finalResponse() : responses.parse({ ...shared, ...body });
    const { output_parsed: person } = await ask({
      input: EXTRACTION,
      text: { format: zodTextFormat(Person, 'person') },
    });
    const tools = [zodResponsesFunction(weather)];
    const [call] = (await ask({ input: QUESTION, tools, ...mustCall })).output;
    const input = [said(QUESTION), call, { type: 'function_call_output', call_id: call.call_id, output: RESULT }];
    const { output } = await ask({ input, tools, tool_choice: 'none', max_output_tokens: 60 });
    expect({ person, ...call.parsed_arguments, answer: output[0].content[0].text }).toEqual(EXPECTED);
  });

  it("works with Anthropic's client", async () => {
    const { messages: api } = new Anthropic({ baseURL: server.url, apiKey: 'unused', maxRetries: 0 });
    const ask = (body) => {
      const request = { ...shared, max_tokens: 60, ...body };
      return isStreamed ? api.stream(request).finalMessage() : api.parse(request);
    };
    const { parsed_output: person } = await ask({
      messages: [said(EXTRACTION)],
      output_config: { format: zodOutputFormat(Person) },
    });
    const tools = [
      { name: weather.name, description: weather.description, input_schema: z.toJSONSchema(weather.parameters) },
    ];
    const asked = await ask({ messages: [said(QUESTION)], tools, tool_choice: { type: 'tool', name: weather.name } });
    const [call] = asked.content;
    const result = { type: 'tool_result', tool_use_id: call.id, content: [{ type: 'text', text: RESULT }] };
    const messages = [said(QUESTION), { role: 'assistant', content: asked.content }, said([result])];
    const { content } = await ask({ messages, tools, tool_choice: { type: 'none' } });
    expect(asked.stop_reason).toBe('tool_use');
    expect({ person, ...call.input, answer: content[0].text }).toEqual(EXPECTED);
  });
});
