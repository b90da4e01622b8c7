import { OutriderError } from '../errors.js';
import { TREE_OPTIONS } from '../services/options/generation.js';
import { EXACT_ONLY } from '../services/options/methods.js';
import { STACK_OPTIONS } from '../services/options/stack.js';
import { defineCommand } from './command.js';
import { withOwnWorkers } from './connection.js';
import { describeChoice, tokensPerSecond } from './outcome-text.js';
import { stream } from './terminal.js';

const PROMPT = 'The lighthouse keeper opened the letter and';
const SAMPLING = { temperature: 0.7, seed: 1, maxTokens: 128, ignoreEos: true };

export const demo = defineCommand({
  name: 'demo',
  summary: 'Stream one answer with a drafter, then time the same answer without',
  argument: ['prompt', 'The text to continue'],
  options: { ...STACK_OPTIONS, ...TREE_OPTIONS, accept: EXACT_ONLY },
  async run(options, { argument: prompt = PROMPT }) {
    const request = { prompt, ...SAMPLING };
    await withOwnWorkers({ ...options, maxBatch: 1 }, [{ request, place: '' }], async (client) => {
      // Neither timed run should pay for compiling the code.
      for (const drafter of ['auto', 'none']) await client.generate({ ...request, drafter, seed: 0, maxTokens: 24 });
      stream(`\n${prompt}`);
      const drafted = await client.generate(request, { onText: stream });
      const [speed, tau] = [tokensPerSecond(drafted), (drafted.tokens.length - 1) / drafted.stats.rounds];
      console.log(
        `\n\nSpeculative ${speed.toFixed(1).padStart(6)} tokens/s   ${tau.toFixed(1)} tokens a pass; ${describeChoice([drafted])}`,
      );
      const plain = await client.generate({ ...request, drafter: 'none' });
      console.log(`Plain       ${tokensPerSecond(plain).toFixed(1).padStart(6)} tokens/s`);
      if (plain.tokens.join() !== drafted.tokens.join())
        throw new OutriderError('INTERNAL', 'the two runs gave different texts');
      console.log(`The same text at ${(speed / tokensPerSecond(plain)).toFixed(2)} times the speed.`);
    });
  },
});
