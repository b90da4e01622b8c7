import { expect, it } from 'vitest';
import { tinyModel } from '../../../support/models.js';
import { useServer } from '../../../support/server.js';

const flags = ['--draft', 'self', '--schedule', 'serial', '--api-key', 'k'];
const server = useServer(['--model', await tinyModel('llama'), ...flags], { apiKey: 'k' });
const request = { prompt: 'Hello', seed: 2, max_tokens: 60, ignore_eos: true, tree_size: 6, tree_policy: 'eagle2' };
const tokensOf = (rounds) => rounds.flatMap(({ tokens }) => tokens);

it('shows rounds whose accepted paths are the text, and changes nothing else', async () => {
  const [unseen] = (await server.openai.completions.create(request)).choices;
  const { id, choices } = await server.openai.completions.create({ ...request, inspect: true });
  const { rounds, ...rest } = choices[0];
  expect(rest).toEqual(unseen);
  expect(
    tokensOf(rounds)
      .map(({ text }) => text)
      .join(''),
  ).toBe(unseen.text);
  for (const { tree, tokens } of rounds) {
    const path = [...tree.keys()].filter((node) => tree[node].accepted);
    expect(path.map((node) => tree[node].parent)).toEqual([-1, ...path].slice(0, -1));
    expect(path.map((node) => tree[node].id)).toEqual(tokens.filter(({ drafted }) => drafted).map((token) => token.id));
  }
  expect(new Set(rounds.flatMap(({ tree }) => tree.map(({ accepted }) => accepted)))).toEqual(new Set([true, false]));

  // Taking turns, a tree is drafted before the pass that checks it.
  for (const { timeline } of rounds.filter(({ tree }) => tree.length > 0)) {
    expect(timeline.target.map(({ kind }) => kind)).toEqual(['prefix', 'commit']);
    expect(timeline.drafter.at(-1).end_ms).toBeLessThanOrEqual(timeline.target[0].start_ms);
  }

  const resumed = await server.openai.get(`/requests/${id}/result?offset=7`);
  expect(tokensOf(resumed.choices[0].rounds)).toEqual(tokensOf(rounds).slice(7));
});

it('gives the bytes of each token and node, also where they are only part of a character', async () => {
  const { rounds, logprobs } = (await server.openai.completions.create({ ...request, inspect: true, logprobs: 0 }))
    .choices[0];
  const bytesOf = (name) =>
    name.startsWith('bytes:') ? [...Buffer.from(name.slice(6).replaceAll('\\x', ''), 'hex')] : [...Buffer.from(name)];
  expect(logprobs.tokens.some((name) => name.startsWith('bytes:'))).toBe(true);
  expect(tokensOf(rounds).map(({ bytes }) => bytes)).toEqual(logprobs.tokens.map(bytesOf));
  const nodes = rounds.flatMap(({ tree }) => tree);
  expect(nodes.map(({ bytes }) => bytes)).toEqual(nodes.map(({ text }) => bytesOf(text)));
});

it("serves the page's files to anyone, and the overview only to a key", async () => {
  const statusOf = async (path) => (await fetch(server.url + path)).status;
  const paths = ['/', '/page/main.js', '/page/wire.d.ts', '/page/..%2Fcli%2Fmain.js', '/v1/overview'];
  expect(await Promise.all(paths.map(statusOf))).toEqual([200, 200, 401, 401, 401]);
  const { workers, ...overview } = await server.openai.get('/overview');
  expect(overview).toMatchObject({ precision: 'f32', chat: false, context_length: 320, trouble: null, waiting: 0 });
  expect(workers.map(({ role, device }) => `${role} ${device}`).sort()).toEqual(['draft cpu', 'target cpu']);
});
