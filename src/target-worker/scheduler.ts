import { MAX_TREE_NODES } from '../decoding/token-tree.js';
import type { TargetSequence, Turn } from './target-sequence.js';

/** Draft nodes in one pass, shared by its sequences. */
const NODE_BUDGET = 4 * MAX_TREE_NODES;
/** Prompt tokens in one pass: fewer when other sequences are streaming, so that they do not stall. */
const PREFILL_ROWS = { alone: 256, shared: 64 };

/**
 * The next pass, or the milliseconds to wait before asking again. Sequences move in step, since one
 * pass for all costs little more than a pass for one. While a prompt is being read nobody is waited for, and
 * nobody ever waits for another's edge client.
 */
export function schedule(sequences: readonly TargetSequence[], deadlineMs: number): Turn[] | number {
  const now = performance.now();
  const reading = sequences.filter(({ committedAt }) => committedAt === undefined);
  const decoding = sequences.filter(({ committedAt }) => committedAt !== undefined);
  const patience = decoding.map(({ link, committedAt }) => link.patienceMs(now - committedAt!, deadlineMs));
  const ready = decoding.filter((_, index) => patience[index] === 0);
  const heldUp = decoding.some(({ link }, index) => patience[index]! > 0 && link.asideMs === 0);
  if (reading.length === 0 && (heldUp || ready.length === 0)) {
    return Math.min(...patience.filter((ms) => ms > 0));
  }

  const turns = ready.map((sequence) =>
    sequence.propose(Math.min(MAX_TREE_NODES, Math.floor(NODE_BUDGET / ready.length))),
  );
  return [...turns, ...prefill(reading, decoding.length > 0 ? PREFILL_ROWS.shared : PREFILL_ROWS.alone)];
}

/**
 * Shares these rows among the prompts that are being read. Each API key's oldest gets an equal share, so one key's long
 * prompts do not hold up another's. What is left over goes to the others, oldest first.
 */
function prefill(reading: readonly TargetSequence[], rows: number): Turn[] {
  const unread = ({ tokens, cache }: TargetSequence) => tokens.length - cache.length;
  const oldest = reading
    .filter((sequence) => reading.find(({ scope }) => scope === sequence.scope) === sequence)
    .sort((a, b) => unread(a) - unread(b));
  const turns: Turn[] = [];
  let left = rows;
  for (const [index, sequence] of [...new Set([...oldest, ...reading])].entries()) {
    if (left === 0) break;
    const turn = sequence.prefill(Math.ceil(left / Math.max(1, oldest.length - index)));
    left -= turn.entry.rows.length;
    turns.push(turn);
  }
  return turns;
}
