// Mixture of Attentions' Table 4, with the target's log-likelihood in place of a benchmark's score.
import { logprobsOf } from '../../decoding/logprobs.js';
import { median } from '../../decoding/median.js';
import type { Runner } from '../../runner/runner.js';
import { requestOf } from '../contestant.js';
import type { RaceResult } from '../race.js';
import { selfRepetition } from '../self-repetition.js';
import type { LinkedClient } from './contestants.js';

/** Real outages take seconds, so they are tried on this many prompts. */
const OUTAGES = { prompts: 2, ms: 2500 };

/** Texts that were finished after the first few of plain decoding's tokens. */
export interface FinishedTexts {
  readonly after: number;
  readonly drafter: string;
  readonly texts: readonly { readonly sample: RaceResult; readonly rest: readonly number[] }[];
}

export interface OfflineFigures extends Omit<FinishedTexts, 'texts'> {
  /** Under the target, for each token after the cut. */
  readonly logLikelihood: number;
  /** The median. A loop is likely, and no good. */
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

/** With the last token before the cut as a private suffix, a drafter has just what it would have if the link fell there. */
export async function finishAlone(
  { client, draft }: LinkedClient,
  plain: readonly RaceResult[],
  after: number,
): Promise<FinishedTexts> {
  const texts: FinishedTexts['texts'][number][] = [];
  for (const sample of plain) {
    const [task, known] = [taskOf(sample), sample.tokens.slice(0, after)];
    const request = requestOf({ ...task, prompt: [...task.prompt, ...known.slice(0, -1)], count: task.count - after });
    texts.push({ sample, rest: (await client.generate({ ...request, privateSuffix: known.slice(-1) })).tokens });
  }
  return { after, drafter: draft, texts };
}

export function finishedByTarget(plain: readonly RaceResult[], after: number): FinishedTexts {
  return { after, drafter: 'no outage', texts: plain.map((sample) => ({ sample, rest: sample.tokens.slice(after) })) };
}

export async function score({ model }: Runner, { texts, ...finish }: FinishedTexts): Promise<OfflineFigures> {
  let [sum, count] = [0, 0];
  const repetition: number[] = [];
  for (const { sample, rest } of texts) {
    const start = [...sample.prompt.tokens, ...sample.tokens.slice(0, finish.after)];
    const [rows] = (await model.read([...start, ...rest.slice(0, -1)], rest.length)).logits;
    for (const [at, token] of rest.entries()) sum += logprobsOf(rows![at]!, token, 0).logprob;
    count += rest.length;
    repetition.push(selfRepetition(start, rest));
  }
  return { ...finish, logLikelihood: sum / count, selfRepetition: median(repetition) };
}

/** Cuts the link after this many tokens, and restores it. The text should be as if nothing had happened. */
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
    let [outages, changedTexts] = [0, 0];
    for (const sample of plain.slice(0, OUTAGES.prompts)) {
      let [count, timer] = [0, undefined as NodeJS.Timeout | undefined];
      const onChunk = ({ tokens }: { tokens: readonly number[] }) => {
        count += tokens.length;
        if (count < after || timer) return;
        link.cut();
        timer = setTimeout(() => link.restore(), OUTAGES.ms);
      };
      const onLink = (up: boolean) => {
        if (!up) outages++;
      };
      const { tokens } = await client.generate({ ...requestOf(taskOf(sample)), offline }, { onChunk, onLink });
      clearTimeout(timer);
      link.restore();
      if (tokens.join() !== sample.tokens.join()) changedTexts++;
    }
    figures.push({ drafter: draft, mode, outages, changedTexts });
  }
  return figures;
}
