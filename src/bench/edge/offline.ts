// How good a text is when the link drops part way and the drafter finishes it alone. This follows Table 4 of the Mixture
// of Attentions paper, with the target's log-likelihood in place of a benchmark's score.
import { logprobsOf } from '../../decoding/logprobs.js';
import { median } from '../../decoding/median.js';
import type { Runner } from '../../runner/runner.js';
import { requestOf } from '../contestant.js';
import type { RaceResult } from '../race.js';
import { selfRepetition } from '../self-repetition.js';
import type { LinkedClient } from './contestants.js';

/** On how many prompts a real outage is tried, and how long each lasts. There are few, since they take seconds. */
const OUTAGES = { prompts: 2, ms: 2500 };

/** Texts that start with `after` of plain decoding's tokens, and the rest of which this drafter wrote. */
export interface FinishedTexts {
  readonly after: number;
  readonly drafter: string;
  readonly texts: readonly { readonly result: RaceResult; readonly rest: readonly number[] }[];
}

export interface OfflineFigures extends Omit<FinishedTexts, 'texts'> {
  /** The target's mean log-likelihood of a token after the cut. */
  readonly logLikelihood: number;
  /** The median self-repetition. It exposes a text that loops, which has a high likelihood and is still no good. */
  readonly selfRepetition: number;
}

export interface OutageFigures {
  readonly drafter: string;
  readonly mode: string;
  readonly outages: number;
  readonly changedTexts: number;
}

const taskOf = ({ prompt, tokens, temperature, seed }: RaceResult) => ({
  prompt: prompt.tokens,
  count: tokens.length,
  temperature,
  seed,
});

/**
 * Has the drafter finish each text alone. The last token before the cut is given as the prompt's private part, which
 * the server never sees, so the drafter knows just what it would if the link dropped there.
 */
export async function finishAlone(
  { client, draft }: LinkedClient,
  plain: readonly RaceResult[],
  after: number,
): Promise<FinishedTexts> {
  const texts: FinishedTexts['texts'][number][] = [];
  for (const result of plain) {
    const task = taskOf(result);
    const known = result.tokens.slice(0, after);
    const request = requestOf({ ...task, prompt: [...task.prompt, ...known.slice(0, -1)], count: task.count - after });
    texts.push({ result, rest: (await client.generate({ ...request, privateSuffix: known.slice(-1) })).tokens });
  }
  return { after, drafter: draft, texts };
}

export function finishedByTarget(plain: readonly RaceResult[], after: number): FinishedTexts {
  return { after, drafter: 'no outage', texts: plain.map((result) => ({ result, rest: result.tokens.slice(after) })) };
}

export async function score({ model }: Runner, { texts, ...finish }: FinishedTexts): Promise<OfflineFigures> {
  let sum = 0;
  let count = 0;
  const repetition: number[] = [];
  for (const { result, rest } of texts) {
    const start = [...result.prompt.tokens, ...result.tokens.slice(0, finish.after)];
    const [rows] = (await model.read([...start, ...rest.slice(0, -1)], rest.length)).logits;
    for (const [at, token] of rest.entries()) sum += logprobsOf(rows![at]!, token, 0).logprob;
    count += rest.length;
    repetition.push(selfRepetition(start, rest));
  }
  return { ...finish, logLikelihood: sum / count, selfRepetition: median(repetition) };
}

/** Cuts the link after this many tokens, restores it, and counts the texts that changed. None should. */
export async function tryOutages(
  { client, link, draft }: LinkedClient,
  plain: readonly RaceResult[],
  after: number,
): Promise<OutageFigures[]> {
  const figures: OutageFigures[] = [];
  for (const [mode, offline] of [
    ['waiting', 'wait'],
    ['correcting', 'continue'],
  ] as const) {
    let outages = 0;
    let changedTexts = 0;
    for (const result of plain.slice(0, OUTAGES.prompts)) {
      let count = 0;
      let timer: NodeJS.Timeout | undefined;
      const onChunk = ({ tokens }: { tokens: readonly number[] }) => {
        count += tokens.length;
        if (count < after || timer) return;
        link.cut();
        timer = setTimeout(() => link.restore(), OUTAGES.ms);
      };
      const onLink = (up: boolean) => {
        if (!up) outages++;
      };
      const { tokens } = await client.generate({ ...requestOf(taskOf(result)), offline }, { onChunk, onLink });
      clearTimeout(timer);
      link.restore();
      if (tokens.join() !== result.tokens.join()) changedTexts++;
    }
    figures.push({ drafter: draft, mode, outages, changedTexts });
  }
  return figures;
}
