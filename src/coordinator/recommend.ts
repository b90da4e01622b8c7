// A beam search, from the call to its answer. It waits in the queue and moves between targets as any request does.
import { OutriderError } from '../errors.js';
import { Detokenizer } from '../services/completion/detokenizer.js';
import type { ValidRequest } from '../services/completion/request.js';
import type { RecommendRequest, RecommendResponse, SearchResult } from '../services/grpc/messages.js';
import type { TokenizedItems } from '../services/search/item-list.js';
import { promptRequestOf, validateSearch } from '../services/search/search-request.js';
import type { Caller, Coordinator } from './coordinator.js';

export async function recommend(
  coordinator: Coordinator,
  caller: Caller,
  asked: RecommendRequest,
  left: AbortSignal,
): Promise<RecommendResponse> {
  const { offering } = coordinator;
  let items: TokenizedItems | undefined;
  const refine = async (valid: ValidRequest) => {
    const checked = await validateSearch(valid, asked, offering);
    items = checked.items;
    if (items && asked.catalogue !== undefined) await coordinator.shareCatalogue(items.key, items.packed);
    return checked.request;
  };
  const request = await coordinator.submit(caller, {
    kind: 'cmpl',
    prompts: [promptRequestOf(asked)],
    detached: false,
    refine,
  });
  let result: SearchResult | undefined;
  for await (const { search } of coordinator.follow(request, [], left)) result = search;
  if (!result) throw new OutriderError('UNIMPLEMENTED', 'the target worker has no beam search; upgrade it');

  const { prompt, sampling } = request.prompts[0]!;
  const sequences = result.beams.map(({ tokens: all, score }) => {
    if (items) return { text: items.textOf(all), tokens: all, score };
    const tokens = all.filter((token) => !sampling.endTokens.includes(token));
    const detokenizer = new Detokenizer(offering.tokenizer, prompt);
    return { text: tokens.map((token) => detokenizer.push(token)).join(''), tokens, score };
  });
  return { sequences, promptTokens: prompt.length, stats: result.stats };
}
