// Each template here is a few lines with the markers and the demands of one family's own.
import { describe, expect, it } from 'vitest';
import { Tokenizer } from '../../../src/model/text/tokenizer.js';
import { conversationOf } from '../../../src/requests/conversation.js';
import { noParts, ReplyParser } from '../../../src/requests/reply/reply-parser.js';
import { planReply } from '../../../src/requests/reply/reply-plan.js';
import { END, sourceOf } from '../../support/checkpoints.js';
import { useGrammars } from '../../support/grammars.js';
import { range } from '../../support/random.js';

const { accepted, folder } = useGrammars();

const PLAIN = '{% for m in messages %}({{ m.role }}){{ m.content }}{% endfor %}';
const withCalls = (call, note = '') =>
  `{% if tools %}{{ tools | map(attribute='function') | map(attribute='name') | join(',') }}{% endif %}{# ${note} #}` +
  `{% for m in messages %}({{ m.role }}{{ m.tool_call_id }}){{ m.content }}{% for c in m.tool_calls or [] %}${call}{% endfor %}{% endfor %}`;
const CALL = '{{ c.function.name }}={{ c.function.arguments.city }}';

const PARIS = '{"city": "Paris"}';
const ODD = '{"city": "}]\\"</tool_call>\\\\"}';
const FORMATS = {
  general: {
    template: PLAIN,
    two: `<tool_call>[{"name": "weather", "arguments": ${ODD}}, {"name": "time", "arguments": {}}]</tool_call>`,
  },
  hermes: {
    template: withCalls(`<tool_call>${CALL}`),
    two: `<tool_call>\n{"name": "weather", "arguments": ${ODD}}\n</tool_call>\n<tool_call>\n{"name": "time", "arguments": {}}\n</tool_call>`,
  },
  granite: {
    template: `{% if tools %}Answer with <|tool_call|>{% endif %}${PLAIN}`,
    two: `<|tool_call|>[{"name": "weather", "arguments": ${ODD}}, {"name": "time", "arguments": {}}]`,
  },
  mistral: {
    template: withCalls(`[TOOL_CALLS][${CALL}{{ c.id }}`),
    two: `[TOOL_CALLS][{"name": "weather", "arguments": ${ODD}}, {"name": "time", "arguments": {}}]`,
  },
  'mistral with a space': {
    template: withCalls(`[TOOL_CALLS] [${CALL}`),
    two: `[TOOL_CALLS] [{"name": "weather", "arguments": ${ODD}}, {"name": "time", "arguments": {}}]`,
  },
  'mistral with [ARGS]': {
    template: withCalls(`[TOOL_CALLS]${CALL}[ARGS]`),
    two: `[TOOL_CALLS]weather[ARGS]${ODD}[TOOL_CALLS]time[ARGS]{}`,
  },
};
const LLAMA = withCalls(CALL, '<|start_header_id|>ipython');

const city = { type: 'object', properties: { city: { type: 'string' } }, required: ['city'] };
const tools = [
  { name: 'weather', description: 'The <|end|> weather', parameters: JSON.stringify(city), strict: false },
  { name: 'time', description: '', parameters: '', strict: false },
];
const question = [{ role: 'user', content: 'Well?' }];
const history = [
  ...question,
  { role: 'assistant', content: '', toolCalls: ['a', 'b'].map((id) => ({ id, name: 'weather', arguments: PARIS })) },
  ...['a', 'b'].map((id) => ({ role: 'tool', toolCallId: id, content: `${id}<|end|>` })),
];

function prepare(chatTemplate, chat = {}, output = undefined) {
  const tokenizer = new Tokenizer(sourceOf(folder), { chatTemplate });
  const conversation = conversationOf({ messages: question, tools, ...chat });
  const { turns, tools: shown, variables } = conversation;
  const rendered = tokenizer.renderChat(turns, { tools: shown, variables });
  const { callSyntax: syntax } = tokenizer.chatTemplate;
  const plan = planReply({ output, conversation, syntax, thinking: tokenizer.chatTemplate.thinkingAfter(rendered) });
  const tokens = tokenizer.encodeChat(rendered);
  return { ...plan, tokens, prompt: tokenizer.decode(tokens) };
}

/** Parses a reply in pieces of several sizes, which must all give the same parts. */
function parse({ reply }, text) {
  const [first, ...others] = [1, 2, 3, 7, 1000].map((size) => {
    const [parser, parts] = [new ReplyParser(reply, 0), noParts()];
    for (const at of range(Math.ceil(text.length / size))) parser.push(text.slice(at * size, (at + 1) * size), parts);
    parser.flush(parts);
    expect(new Set(parts.toolCalls.map(({ id }) => id)).size).toBe(parts.toolCalls.length);
    return [parts.reasoning, parts.text, ...parts.toolCalls.map((call) => call.name + call.arguments)];
  });
  for (const other of others) expect(other).toEqual(first);
  return first;
}

describe.each(Object.entries(FORMATS))('the format %s', (_, { template, two }) => {
  it('allows text, and holds a call to its tools once it starts', async () => {
    const plan = prepare(template);
    const legal = ['', 'a < b [c', two, `Let me see. \n${two}`];
    const illegal = [two.replace('time', 'date'), two.replace('"city"', '"town"'), two.slice(0, -1), `${two} more`];
    expect(await accepted(plan.grammar, [...legal, ...illegal])).toEqual(legal);
    expect(legal.map((text) => parse(plan, text))).toEqual([
      ['', ''],
      ['', 'a < b [c'],
      ['', '', `weather${ODD}`, 'time{}'],
      ['', 'Let me see.', `weather${ODD}`, 'time{}'],
    ]);
  });

  it('can require calls, allow only some tools, or only one call', async () => {
    const texts = ['Hello', two];
    expect(await accepted(prepare(template, { toolChoice: 'required' }).grammar, texts)).toEqual([two]);
    expect(await accepted(prepare(template, { allowedTools: ['weather'] }).grammar, texts)).toEqual(['Hello']);
    expect(await accepted(prepare(template, { parallelToolCalls: false }).grammar, texts)).toEqual(['Hello']);
  });

  it("keeps a control token's name in a tool or a result as text", () => {
    expect(prepare(template, { messages: history }).tokens).not.toContain(END);
  });
});

it("takes Llama 3's one call only at the start of the answer", async () => {
  const plan = prepare(LLAMA);
  const call = `{"name": "weather", "parameters": ${PARIS}}`;
  const legal = [
    call,
    `<|python_tag|>${call}`,
    call.replace('{', '{"type": "function", '),
    `Like ${call}`,
    '{"names": 1}',
    '<b>',
  ];
  expect(await accepted(plan.grammar, [...legal, '{"name": "Ada"}', call + call])).toEqual(legal);
  expect(legal.map((text) => parse(plan, text).slice(1))).toEqual([
    ...Array(3).fill(['', `weather${PARIS}`]),
    ...legal.slice(3).map((text) => [text]),
  ]);
});

it('shows earlier calls and their results in the way that each template can take', () => {
  const promptOf = (template) => prepare(template, { messages: history }).prompt;
  const calls = `[{"name": "weather", "arguments": ${PARIS}}, {"name": "weather", "arguments": ${PARIS}}]`;
  expect(promptOf(FORMATS.hermes.template)).toBe(
    'weather,time(user)Well?(assistant)<tool_call>weather=Paris<tool_call>weather=Paris(toola)a<|end|>(toolb)b<|end|>',
  );
  expect(promptOf(LLAMA)).toContain('(assistant)weather=Paris(assistant)weather=Paris(toola)');
  expect(promptOf(FORMATS.mistral.template)).toMatch(
    /=Paris(\w{9})\[TOOL_CALLS\].*=Paris(\w{9})\(tool\1\).*\(tool\2\)/,
  );
  expect(promptOf(FORMATS.granite.template)).toContain(`(assistant)<|tool_call|>${calls}(tool_response)a`);
  const general = promptOf(PLAIN);
  expect(general).toMatch(/^\(system\).*"description": "The <\|end\|> weather"/s);
  expect(general).toContain(
    `(assistant)<tool_call>${calls}</tool_call>(user)weather returned: a<|end|>\nweather returned: b`,
  );
  const noSystem = `{% if messages[0].role == 'system' %}{{ raise_exception('No system role') }}{% endif %}${PLAIN}`;
  expect(promptOf(noSystem)).toMatch(/^\(user\).*<tools>.*Well\?\(assistant\)/s);
});

it('enforces what it can of a tool that is not strict, and refuses a strict one by the keyword', async () => {
  const parameters = JSON.stringify({ properties: { n: { type: 'integer', multipleOf: 5 } }, required: ['n'] });
  const planOf = (strict) => prepare(LLAMA, { tools: [{ name: 'f', description: '', parameters, strict }] });
  const texts = ['7', '"7"'].map((value) => `{"name": "f", "parameters": {"n": ${value}}}`);
  expect(await accepted(planOf(false).grammar, texts)).toEqual([texts[0]]);
  expect(() => planOf(true)).toThrow('tools[0].parameters, at #/properties/n: "multipleOf" cannot be enforced');
});

it('lets a reply be either calls or its structured output', async () => {
  const output = { jsonSchema: JSON.stringify({ properties: { name: { type: 'string' } } }) };
  const answer = '{"name": "<tool_call>"}';
  for (const [template, call] of [
    [PLAIN, '<tool_call>[{"name": "time", "arguments": {}}]</tool_call>'],
    [LLAMA, '<|python_tag|>{"name": "time", "parameters": {}}'],
  ]) {
    const plan = prepare(template, {}, output);
    expect(await accepted(plan.grammar, [answer, call, 'Hello'])).toEqual([answer, call]);
    expect([parse(plan, answer), parse(plan, call)]).toEqual([
      ['', answer],
      ['', '', 'time{}'],
    ]);
  }
});

describe('a model that thinks', () => {
  const OPTIONAL = `${PLAIN}{% if enable_thinking is false %}<think>\n\n</think>\n\n{% endif %}`;
  const thought = '<think>\nIs it <b>, or {"a"?\n</think>\n\n';

  it('has the grammar applied after its thinking', async () => {
    const output = { grammar: 'root ::= r0\nr0 ::= "yes" | "no"' };
    const texts = [`${thought}yes`, `${thought}maybe`, 'no', '<think>no', thought.slice(8).concat('no')];
    const legalUnder = (template, templateKwargs) =>
      accepted(prepare(template, { tools: [], templateKwargs }, output).grammar, texts);
    expect(await legalUnder(OPTIONAL)).toEqual([texts[0], 'no']);
    expect(await legalUnder(OPTIONAL, '{"enable_thinking": false}')).toEqual(['no']);
    expect(await legalUnder(`${PLAIN}<think>\n`)).toEqual([texts[0], texts[4]]);
  });

  it('has its thinking told from its text and its calls', async () => {
    const plan = prepare(OPTIONAL);
    const musing = `<think>Say <tool_call> next</think>Well.${FORMATS.general.two}`;
    expect(await accepted(plan.grammar, [musing, `${thought}<tool_call>no`])).toEqual([musing]);
    expect(parse(plan, musing)).toEqual(['Say <tool_call> next', 'Well.', `weather${ODD}`, 'time{}']);
    expect(parse(plan, `${thought} Yes`)).toEqual(['Is it <b>, or {"a"?', ' Yes']);
    expect(parse(plan, '<think>Cut sh</thi')).toEqual(['Cut sh</thi', '']);
    expect(parse(plan, '<thin ice> and <think>')).toEqual(['', '<thin ice> and <think>']);
  });
});
