// Runs grammars on the real library, with the tiny models' tokenizer and no model.
import { afterAll } from 'vitest';
import { Constraint } from '../../src/grammar/matching/constraint.js';
import { GrammarPool } from '../../src/grammar/matching/grammar-pool.js';
import { GENERAL_SYNTAX } from '../../src/model/text/reply-formats.js';
import { Tokenizer } from '../../src/model/text/tokenizer.js';
import { planReply } from '../../src/requests/reply/reply-plan.js';
import { END, sharedTiny, sourceOf, TINY_VOCAB } from './checkpoints.js';
import { range, seeded } from './random.js';

export const grammarOf = (output) => planReply({ output, syntax: GENERAL_SYNTAX }).grammar;
export const grammarOfSchema = (schema) => grammarOf({ jsonSchema: JSON.stringify(schema) });

export function useGrammars(deadlines) {
  const folder = sharedTiny('llama');
  const tokenizer = new Tokenizer(sourceOf(folder));
  const pool = new GrammarPool(folder, deadlines);
  afterAll(() => pool.close());
  const open = (grammar, tokens = [], scope = '') =>
    new Constraint(pool, grammar, { tokens, promptLength: 0, endTokens: [END], scope });
  const using = async (grammar, tokens, use) => {
    const constraint = open(grammar, tokens);
    await constraint.settled();
    try {
      const result = constraint.failure ? undefined : use(constraint);
      if (constraint.failure) throw new Error(constraint.failure.message);
      return result;
    } finally {
      constraint.release();
    }
  };
  return {
    folder,
    pool,
    tokenizer,
    open,
    /** Returns those of the texts that the grammar has, whole. */
    accepted: (grammar, texts) =>
      using(grammar, [], (constraint) => {
        const isLegal = constraint.allows(texts.map((text) => [...tokenizer.encode(text, false), END]));
        return texts.filter((_, index) => isLegal?.[index]);
      }),
    /** Writes a text by choosing at random within each mask. It leans to tokens that close something. */
    sample(grammar, seed) {
      const random = seeded(seed);
      const tokens = [];
      const closers = [END, ...[...'"]}'].flatMap((text) => tokenizer.encode(text, false))];
      return using(grammar, tokens, (constraint) => {
        while (tokens.length < 2000) {
          const mask = constraint.mask(new Float32Array(TINY_VOCAB), []) ?? [];
          const legal = range(TINY_VOCAB).filter((token) => mask[token] === 0);
          const closing = legal.filter((token) => closers.includes(token));
          const among = closing.length > 0 && random() < 0.15 ? closing : legal;
          const token = among[Math.floor(random() * among.length)];
          if (token === END) return tokenizer.decode(tokens);
          if (token === undefined) throw new Error(`a dead end after ${tokenizer.decode(tokens)}`);
          tokens.push(token);
        }
        throw new Error(`no end to ${tokenizer.decode(tokens)}`);
      });
    },
  };
}
