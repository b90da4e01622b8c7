// Runs a beam search from the call to its answer. The search waits in the queue and moves between targets as any
// request does.
import { OutriderError } from '../../errors.js';
import { Detokenizer } from '../../requests/completion/detokenizer.js';
import { itemText } from '../../requests/search/item-list.js';
import { validateSearch } from '../../requests/search/search-request.js';
import type { RecommendResponse, SearchResult } from '../../services/grpc/messages.js';
import type { PreparedRequest } from '../intake/prepare.js';
import { takeTurn } from '../pacing.js';
import type { Caller, Coordinator } from './coordinator.js';

/** `prepared` must be a search. */
export async function recommend(
  coordinator: Coordinator,
  caller: Caller,
  prepared: PreparedRequest,
  clientGone: AbortSignal,
): Promise<RecommendResponse> {
  const { servedModel } = coordinator;
  const asked = prepared.search!;
  const { request: search, items } = await validateSearch(prepared.prompts[0]!, asked, servedModel, prepared.items);
  if (items && asked.catalogue !== undefined) await coordinator.shareCatalogue(items.key, items.packed);
  const request = await coordinator.submit(caller, { ...prepared, prompts: [search] });
  let result: SearchResult | undefined;
  for await (const { search } of coordinator.follow(request, [], clientGone)) result = search;
  if (!result) throw new OutriderError('UNIMPLEMENTED', 'the target worker has no beam search; upgrade it');

  await takeTurn(caller.owner);
  const { prompt, sampling } = request.prompts[0]!;
  const sequences = result.beams.map(({ tokens: all, score }) => {
    if (items) return { text: itemText(items, all), tokens: all, score };
    const tokens = all.filter((token) => !sampling.endTokens.includes(token));
    const detokenizer = new Detokenizer(servedModel.tokenizer, prompt);
    return { text: tokens.map((token) => detokenizer.push(token)).join(''), tokens, score };
  });
  return { sequences, promptTokens: prompt.length, stats: result.stats };
}
