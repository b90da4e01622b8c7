import type { OutriderClient } from '../../client/client.js';
import type { Recommendations } from '../../client/types.js';
import { toSearchWire } from '../../client/wire.js';
import { privateSettings } from '../../coordinator/settings.js';
import { invalid } from '../../errors.js';
import { REQUEST_OPTIONS } from '../../options/generation.js';
import { inGroup } from '../../options/groups.js';
import { SEARCH_OPTIONS } from '../../options/methods.js';
import { only, option, text } from '../../options/option.js';
import { seedFields } from '../../options/seed.js';
import { STACK_OPTIONS } from '../../options/stack.js';
import { readItems } from '../../requests/search/item-list.js';
import { ownItemsOf, promptRequestOf, validateSearch } from '../../requests/search/search-request.js';
import { type ServedModel, validate } from '../../requests/validation.js';
import { defineCommand, pick } from '../command.js';
import { checkServer, SERVER_OPTIONS, withClient, withOwnWorkers } from '../connection.js';
import { atPlace, PROMPT_OPTIONS } from '../files/prompt-file.js';
import { JSON_OPTIONS, PROMPT_ARGUMENT, promptsOf } from '../prompt-run.js';
import { say, stream } from '../terminal.js';

function asJson({ sequences, promptTokens, stats }: Recommendations): string {
  return JSON.stringify({ sequences, promptTokens, stats: { ...stats, searchMs: Number(stats.searchMs.toFixed(1)) } });
}

function asLines({ sequences }: Recommendations): string {
  return sequences.map(({ text, score }) => `${score.toFixed(3).padStart(8)}  ${JSON.stringify(text)}`).join('\n');
}

function summaryOf({ stats: { steps, rounds, drafter, relaxed, searchMs } }: Recommendations): string {
  const drafting = drafter ? `drafted by ${drafter}` : 'with no draft';
  const lossy = relaxed > 0 ? `; ${relaxed} beams were kept in place of better ones` : '';
  return `${steps + 1} steps in ${rounds + 1} passes, ${drafting}, ${searchMs.toFixed(0)} ms after the prompt${lossy}`;
}

export const recommend = defineCommand({
  name: 'recommend',
  summary: 'Find the likeliest continuations by beam search, or the likeliest items of a catalogue',
  argument: PROMPT_ARGUMENT,
  examples: [
    ['Find the five likeliest continuations', 'outrider recommend "The capital of France is" --beams 5 --max-tokens 4'],
    [
      'Find the ten likeliest items of a catalogue',
      'outrider recommend "After Alien she watched" --beams 10 --catalogue films.txt',
    ],
  ],
  options: {
    ...SEARCH_OPTIONS,
    ...inGroup('Beam search', {
      catalogue: option(text('FILE'), 'The items that the search may return, one on each line'),
      serverCatalogue: option(text('NAME'), "One of the server's catalogues, in place of --catalogue"),
    }),
    ...only(STACK_OPTIONS, 'model', 'precision', 'draft', 'draftPrecision', 'threads', 'draftThreads'),
    ...only(STACK_OPTIONS, 'device', 'draftDevice', 'tensorParallel', 'cacheDir'),
    ...PROMPT_OPTIONS,
    ...SERVER_OPTIONS,
    priority: REQUEST_OPTIONS.priority,
    ...JSON_OPTIONS,
  },
  everyday: ['model', 'precision', 'draft', 'beams', 'maxTokens', 'catalogue', 'chat', 'prompts', 'json', 'server'],
  async run(options, invocation) {
    const { server, catalogue: file, serverCatalogue, verify, priority, json } = options;
    if (serverCatalogue !== undefined && (!server || file !== undefined))
      throw invalid('--server-catalogue needs --server, and no --catalogue');
    const lossy = verify === 'relaxed' ? [verify] : [];
    const service = server
      ? undefined
      : privateSettings({ allowLossy: lossy, catalogue: file === undefined ? [] : [file] });
    const itemFields = service
      ? { catalogue: [...service.itemLists.keys()][0] }
      : {
          drafter: options.draft,
          catalogue: serverCatalogue,
          items: file === undefined ? undefined : readItems(file).items,
        };
    const { seed, ...searchOptions } = pick(SEARCH_OPTIONS, options);
    const requests = (await promptsOf(options, invocation.argument)).map(({ input, place }) => ({
      request: { ...input, ...searchOptions, ...seedFields(seed), ...itemFields, priority },
      place,
    }));

    const use = async (client: OutriderClient) => {
      if (server) await checkServer(client, options, invocation);
      for (const [index, { request, place }] of requests.entries()) {
        const found = await client.recommend(request).catch((error) => Promise.reject(atPlace(place, error)));
        stream(json ? `${asJson(found)}\n` : `${index > 0 ? '\n' : ''}${asLines(found)}\n`);
        if (!json && requests.length === 1) say(summaryOf(found));
      }
    };
    if (server) return withClient({ ...options, server }, use);
    const check = async (request: (typeof requests)[number]['request'], served: ServedModel) => {
      const wire = toSearchWire(request);
      const valid = validate(promptRequestOf(wire), served);
      return validateSearch(valid, wire, served, await ownItemsOf(valid, wire, served));
    };
    await withOwnWorkers({ ...options, schedule: 'serial', service, maxBatch: 1 }, requests, use, check);
  },
});
