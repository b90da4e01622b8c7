// Checks a beam search against a model. It is stored and run as a request whose one completion has no tokens.
import { MAX_BEAM_TOKENS } from '../../decoding/beams/search-space.js';
import { invalid, OutriderError } from '../../errors.js';
import { DEFAULT_BEAM_TOKENS, SEARCH_OPTIONS } from '../../options/methods.js';
import { fieldOf, settle } from '../../options/option.js';
import { withWholeSeed } from '../../options/seed.js';
import type { GenerateRequest, RecommendRequest } from '../../services/grpc/messages.js';
import { checkAllowed, type ServedModel, TOO_LONG, type ValidRequest } from '../validation.js';
import { ItemList, MAX_ITEM_CHARACTERS, MAX_REQUEST_ITEMS, type TokenizedItems } from './item-list.js';

/** How many of a prompt's last tokens are decoded to see how it ends. */
const ENDING_TOKENS = 4;
/**
 * Matches a prompt after which an item takes no space: one that ends in white space, or in an opening quote or bracket.
 */
const TAKES_NO_SPACE = /(^|\s|(^|\s)["']|[([{“‘«])$/;

/** Returns the part of a search that `validate` checks, as an ordinary request for one token. */
export function promptRequestOf(request: RecommendRequest): GenerateRequest {
  const { prompt, chat, promptTokens, ignoreEos, seed, exactSeed, drafter, truncatePromptTokens, priority } = request;
  const given = { prompt, chat, promptTokens, ignoreEos, seed, exactSeed, drafter, truncatePromptTokens, priority };
  return { ...given, maxTokens: 1, stop: [], stopTokenIds: [], logitBias: {}, accept: 'exact', treeSize: -1 };
}

/** Whether an item that follows the prompt needs a space before it. */
function endsInWord({ prompt }: ValidRequest, { tokenizer }: ServedModel): boolean {
  return !TAKES_NO_SPACE.test(tokenizer.decode(prompt.slice(-ENDING_TOKENS)));
}

function catalogueOf(name: string, { catalogues }: ServedModel): ItemList {
  const list = catalogues?.get(name);
  if (list) return list;
  const known = catalogues?.size ? `its catalogues are ${[...catalogues.keys()].join(', ')}` : 'it has none';
  const message = `the server has no catalogue ${JSON.stringify(name.slice(0, 60))}; ${known}`;
  throw new OutriderError('NOT_FOUND', message, { param: 'catalogue' });
}

/** Checks and tokenizes the request's own items, if it has any. */
export async function ownItemsOf(
  valid: ValidRequest,
  { catalogue, items }: RecommendRequest,
  servedModel: ServedModel,
): Promise<TokenizedItems | undefined> {
  if (items.length === 0) return undefined;
  if (catalogue !== undefined) throw invalid('give catalogue or items, not both', { param: 'items' });
  if (items.length > MAX_REQUEST_ITEMS) {
    const advice = 'the server must load a larger catalogue itself, with --catalogue';
    throw invalid(`a request may have ${MAX_REQUEST_ITEMS} items, not ${items.length}; ${advice}`, { param: 'items' });
  }
  const unfit = items.findIndex((item) => item.trim() === '' || item.length > MAX_ITEM_CHARACTERS);
  if (unfit >= 0) throw invalid(`items[${unfit}] must have 1 to ${MAX_ITEM_CHARACTERS} characters`, { param: 'items' });
  return new ItemList(items, servedModel.tokenizer).tokenized(endsInWord(valid, servedModel));
}

/**
 * Returns how many tokens each beam may have. `given` is the request's max_tokens, and `room` is what the context has
 * left.
 */
function lengthOf(given: number | undefined, items: TokenizedItems | undefined, room: number): number {
  if (!items) return Math.min(given ?? DEFAULT_BEAM_TOKENS, room);
  const longest = `the catalogue's longest item has ${items.longest} tokens`;
  if (items.longest > (given ?? Infinity))
    throw invalid(`max_tokens is ${given}, and ${longest}`, { param: 'max_tokens' });
  if (items.longest > room)
    throw invalid(`the prompt is too long: it leaves room for ${room} tokens, and ${longest}`, TOO_LONG);
  return items.longest;
}

/** `valid` is what `validate` made of the prompt, and `ownItems` what `ownItemsOf` made of the request's items. */
export async function validateSearch(
  valid: ValidRequest,
  request: RecommendRequest,
  servedModel: ServedModel,
  ownItems: TokenizedItems | undefined,
): Promise<{ request: ValidRequest; items: TokenizedItems | undefined }> {
  const {
    beams: width,
    maxTokens,
    verify,
    draftSteps,
    draftBeams,
  } = settle(SEARCH_OPTIONS, withWholeSeed(request), fieldOf);
  if (verify === 'relaxed') checkAllowed('verify', verify, servedModel);
  if ((draftBeams ?? width) < width)
    throw invalid(`draft_beams must be at least beams, ${width}, not ${draftBeams}`, { param: 'draft_beams' });
  const { prompt } = valid;
  const { catalogue: name } = request;
  const items =
    name === undefined ? ownItems : await catalogueOf(name, servedModel).tokenized(endsInWord(valid, servedModel));
  const length = lengthOf(maxTokens, items, servedModel.architecture.contextLength - prompt.length);
  if (width * length > MAX_BEAM_TOKENS)
    throw invalid(`${width} beams of ${length} tokens come to over ${MAX_BEAM_TOKENS}, which is the limit`, {
      param: 'beams',
    });
  const held =
    name === undefined ? { items: items && Buffer.from(items.packed).toString('base64') } : { catalogue: items!.key };
  const search = { width, relaxed: verify === 'relaxed', draftSteps, draftBeams, ...held };
  const drafter = draftSteps === 0 ? undefined : valid.drafter;
  return { items, request: { ...valid, maxLength: prompt.length + length, drafter, search } };
}
