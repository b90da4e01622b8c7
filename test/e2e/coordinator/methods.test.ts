// Each method through a whole server: by the client library, HTTP and the command line.

import fs from 'node:fs';
import path from 'node:path';
import { describe, expect, it } from 'vitest';
import { NEUTRAL_SAMPLING, sample } from '../../../src/decoding/sampler.js';
import { expected, runnerOf, scratch } from '../../support/checkpoints.js';
import { metric } from '../../support/cluster.js';
import { tinyModel } from '../../support/models.js';
import { generateJson, outrider } from '../../support/processes.js';
import { chiSquareScore, range, softmax } from '../../support/random.js';
import { useServer } from '../../support/server.js';
import { storedSpeculator } from '../../support/speculators.js';

const model = await tinyModel('gpt2');
const folder = scratch();
const [calibration, catalogue] = ['arc.json', 'films.txt'].map((name) => path.join(folder, name));
const FILMS = ['the fox', 'the fox and the dog', 'café 🦊', '<b>over</b>', 'lazy'];
const PROMPT = [5, 60, 17, 203, 44];
const own = ['--model', model, '--threads', 1];
const runner = await runnerOf(model);
const server = useServer(async () => {
  fs.writeFileSync(catalogue, Buffer.from(`\uFEFF${FILMS.join('\r\n\r\n')}\r\nlazy \r\n`, 'utf16le'));
  const { stderr } = await outrider(['calibrate', ...own, '--fit', 'all', '--out', calibration]);
  expect(stderr).toMatch(/hold for 95% of all substitutions.*--fit all accepts \d+, and its bound holds for \d+/s);
  const methods = ['--allow-lossy', 'mars', 'arc', '--calibration', calibration, '--catalogue', catalogue];
  return ['--model', model, '--draft', storedSpeculator('eagle-gpt2'), '--schedule', 'serial', ...methods];
});

const rowsAfter = async (tokens) => (await runner.model.read([...PROMPT, ...tokens], tokens.length + 1)).logits[0];

describe('rejection sampling', () => {
  const ALLOWED = [10, 20, 30];
  const logitBias = Object.fromEntries(ALLOWED.map((token) => [token, 100]));
  const texts = range(81).map((index) => range(4).map((digit) => ALLOWED[Math.floor(index / 3 ** digit) % 3]));

  it.each([{ candidates: '1x1' }, { candidates: '2x2', replacement: true }, { treeSize: 3 }])(
    "gives the target's distribution over whole texts with %j",
    async (tree) => {
      const request = {
        promptTokens: PROMPT,
        maxTokens: 4,
        temperature: 0.6,
        logitBias,
        accept: 'rejection',
        n: 128,
        ...tree,
      };
      const all = [];
      for (const seed of range(4)) all.push(...(await server.grpc.generateAll({ ...request, seed })));
      const chances = [];
      for (const text of texts) {
        const rows = (await rowsAfter(text.slice(0, -1))).map((row) =>
          softmax(
            ALLOWED.map((token) => row[token]),
            0.6,
          ),
        );
        chances.push(rows.reduce((product, row, at) => product * row[ALLOWED.indexOf(text[at])], 1));
      }
      const counts = texts.map((text) => all.filter(({ tokens }) => tokens.join() === text.join()).length);
      expect(chiSquareScore(counts, chances)).toBeLessThan(3.5);
      expect(all.filter(({ stats }) => stats.accepted > 0).length).toBeGreaterThan(200);
      expect(all[0]).toMatchObject({ accept: 'rejection', stats: { relaxed: 0 } });
    },
  );
});

describe.each(['mars', 'arc'])('%s', (accept) => {
  const request = { promptTokens: PROMPT, maxTokens: 60, seed: 4, ignoreEos: true, treeSize: 8 };

  it.each([0, 0.8])(
    "counts just the tokens that are not the target's own at temperature %d, and is strict at 1",
    async (temperature) => {
      const before = await metric(server, 'spec_decode_num_relaxed_tokens_total');
      const { tokens, stats } = await server.grpc.generate({ ...request, temperature, accept, acceptThreshold: 0.3 });
      const others = (await rowsAfter(tokens.slice(0, -1))).filter((row, at) => {
        const history = { tokens: [...PROMPT, ...tokens.slice(0, at)], promptLength: PROMPT.length, path: [] };
        return sample(row, { ...NEUTRAL_SAMPLING, seed: 4, temperature }, history) !== tokens[at];
      });
      expect([stats.relaxed, stats.relaxed > 0]).toEqual([others.length, true]);
      expect(await metric(server, 'spec_decode_num_relaxed_tokens_total')).toBe(before + stats.relaxed);

      const [strict, plain] = [
        await server.grpc.generate({ ...request, temperature, accept, acceptThreshold: 1 }),
        await server.grpc.generate({ ...request, temperature }),
      ];
      expect([strict.tokens, strict.stats.relaxed]).toEqual([plain.tokens, 0]);
      expect([plain.accept, plain.stats.relaxed]).toEqual([undefined, undefined]);
    },
  );

  it('is asked for, and reported, over HTTP', async () => {
    const body = {
      model,
      prompt: PROMPT,
      max_tokens: 60,
      seed: 4,
      ignore_eos: true,
      candidates: '3x2',
      accept,
      accept_threshold: 0.3,
    };
    const [choice] = (await server.openai.completions.create(body)).choices;
    expect([choice.accept, choice.relaxed_tokens > 0]).toEqual([accept, true]);
  });
});

it("needs only the flag on a command's own workers, which calibrate themselves", async () => {
  const args = [
    'Hello',
    ...own,
    '--draft',
    storedSpeculator('eagle-gpt2'),
    '--tree-size',
    8,
    '--accept',
    'arc',
    '--seed',
    1,
    '--ignore-eos',
  ];
  const [{ accept, stats }] = await generateJson(args);
  expect([accept, stats.relaxed > 0]).toEqual(['arc', true]);
});

it.each([
  [{ accept: 'loose' }, 'accept must be one of exact, rejection, mars, arc'],
  [{ accept_threshold: 0.5 }, 'accept_threshold is for accept mars and arc, not exact'],
  [{ accept: 'mars', replacement: true }, 'replacement is for accept rejection, not mars'],
  [{ candidates: '8x8' }, 'for a tree of at most 64 nodes, not "8x8"'],
  [{ candidates: '2x2', tree_size: 4 }, 'goes with no tree_policy or tree_size'],
])('refuses %j', async (fields, message) => {
  const response = await server.post('completions', { prompt: 'a', ...fields });
  expect([response.status, (await response.json()).error.message]).toEqual([400, expect.stringContaining(message)]);
});

describe('recommend', () => {
  it("gives transformers' sequences by gRPC and HTTP", async () => {
    const { sequences, scores } = expected('beams').gpt2.find(({ beams, end }) => beams === 5 && end === null);
    const wanted = sequences.map((tokens, at) => ({
      tokens,
      score: expect.closeTo(scores[at], 3),
      text: expect.any(String),
    }));
    const found = await server.grpc.recommend({ promptTokens: PROMPT, ignoreEos: true, draftSteps: 2 });
    expect([found.sequences, found.stats.drafted > 0]).toEqual([wanted, true]);
    const body = await (await server.post('recommendations', { model, prompt: PROMPT, ignore_eos: true })).json();
    expect(body).toMatchObject({ sequences: wanted, usage: { prompt_tokens: 5 }, stats: { steps: 7 } });
  });

  it("holds a search to the server's catalogue, to the request's, or to a command's own", async () => {
    const { sequences } = await server.grpc.recommend({ prompt: 'I like', beams: 8, catalogue: 'films' });
    expect(sequences.map(({ text }) => text).sort()).toEqual(FILMS.toSorted());
    expect(await server.grpc.describeModel()).toMatchObject({ catalogues: ['films'], lossy: ['mars', 'arc'] });
    const wanted = sequences.map((each) => ({ ...each, score: expect.closeTo(each.score, 3) }));
    for (const where of [
      ['--server', server.address],
      [...own, '--draft', 'none'],
    ]) {
      const { stdout, stderr } = await outrider([
        'recommend',
        'I like',
        '--beams',
        8,
        '--catalogue',
        catalogue,
        '--json',
        ...where,
      ]);
      expect(JSON.parse(stdout).sequences, stderr).toEqual(wanted);
    }
  });

  it('puts a space before an item unless the prompt ends in one, or opens a quotation', async () => {
    const tokensAfter = async (prompt) => (await server.grpc.recommend({ prompt, items: ['x'] })).sequences[0].tokens;
    const [bare, spaced] = [await tokensAfter('I like\n'), await tokensAfter('I like')];
    expect([bare.length, spaced.length, spaced[1]]).toEqual([1, 2, bare[0]]);
    expect([await tokensAfter('I like "'), await tokensAfter('I like "it"')]).toEqual([bare, spaced]);
  });

  it.each([
    [{ verify: 'relaxed' }, 403, 'verify relaxed is lossy, and the server does not allow it'],
    [{ beams: 65 }, 400, 'beams must be a whole number from 1 to 64'],
    [{ beams: 64, max_tokens: 65 }, 400, 'come to over 4096'],
    [{ beams: 4, draft_beams: 3 }, 400, 'draft_beams must be at least beams'],
    [{ catalogue: 'books' }, 404, 'its catalogues are films'],
    [{ catalogue: 'films', max_tokens: 2 }, 400, "the catalogue's longest item has"],
    [{ catalogue: 'films', prompt: new Array(318).fill(1) }, 400, 'it leaves room for 2 tokens'],
    [{ items: ['a', ' '] }, 400, 'items[1] must have 1 to 1000 characters'],
    [{ items: new Array(10_001).fill('a') }, 400, 'a request may have 10000 items'],
    [{ temperature: 1 }, 400, 'temperature is not supported'],
    [{ prompt: ['a', 'b'] }, 400, 'give one prompt'],
  ])('refuses bad request %#', async (fields, status, message) => {
    const response = await server.post('recommendations', { prompt: 'a', ...fields });
    expect([response.status, (await response.json()).error.message]).toEqual([
      status,
      expect.stringContaining(message),
    ]);
  });
});
