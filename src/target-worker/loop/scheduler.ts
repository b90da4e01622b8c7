// Selects the sequences of the next pass, and how many rows each may have. It changes nothing.
import { MAX_TREE_NODES } from '../../decoding/token-tree.js';
import type { TargetSequence } from '../sequences/target-sequence.js';
import { shareNodes } from './node-shares.js';
import type { RoundCosts } from './round-costs.js';

/** The most draft nodes in one pass. No sequence may have more than an equal share of them. */
const NODE_BUDGET = 4 * MAX_TREE_NODES;
/** The most prompt tokens in one pass. There are fewer while other sequences stream, so that those do not stall. */
const PREFILL_ROWS = { alone: 256, shared: 64 };

export interface Selection {
  /** The sequences that get their next token, each with a tree of at most `maxNodes`. */
  readonly decode: readonly { readonly sequence: TargetSequence; readonly maxNodes: number }[];
  /** The sequences that read more of their prompts. */
  readonly prefill: readonly { readonly sequence: TargetSequence; readonly rows: number }[];
  /** The sequences that are left out because they are waiting for their drafters. */
  readonly waiting: readonly TargetSequence[];
  /** Set if there is no pass to run now. It is the time until a wait ends, or Infinity. */
  readonly idleMs?: number;
}

/**
 * The batch waits until all its drafters have answered, because one pass for all costs little more than a pass for one.
 * There are two exceptions. While a prompt is being read, the pass runs with whichever sequences are ready. And while one
 * sequence waits for an edge client, the rest of the batch goes on.
 */
export function select(running: readonly TargetSequence[], now: number, costs: RoundCosts): Selection {
  const prefilling = running.filter(({ isPrefilling }) => isPrefilling);
  const decoding = running.filter(({ isPrefilling }) => !isPrefilling);
  const waitsMs = decoding.map((sequence) => sequence.remainingWaitMs(now, costs.deadlineMs));
  const ready = decoding.filter((_, index) => waitsMs[index] === 0);
  const waiting = decoding.filter((_, index) => waitsMs[index]! > 0);
  const isHeldUp = ready.length === 0 || waiting.some(({ link }) => link.wait.holdsBatch);
  if (prefilling.length === 0 && isHeldUp)
    return { decode: [], prefill: [], waiting, idleMs: Math.min(...waitsMs.filter((ms) => ms > 0)) };

  const prefill = sharePrefill(prefilling, decoding.length > 0 ? PREFILL_ROWS.shared : PREFILL_ROWS.alone);
  const prefillRows = prefill.reduce((sum, { rows }) => sum + rows, 0);
  return { decode: shareTrees(ready, prefillRows, now, costs), prefill, waiting };
}

/** Cuts the trees that came with scores to the nodes that gain the batch most. The others are verified whole. */
function shareTrees(
  ready: readonly TargetSequence[],
  prefillRows: number,
  now: number,
  costs: RoundCosts,
): Selection['decode'] {
  const limit = Math.min(MAX_TREE_NODES, Math.floor(NODE_BUDGET / ready.length));
  const proposals = ready.map(({ link }) => link.proposals.current);
  const offers = proposals.map((each) => Array.from(each?.scores?.subarray(0, limit) ?? [], (byte) => byte / 255));
  if (offers.every(({ length }) => length === 0)) return ready.map((sequence) => ({ sequence, maxNodes: limit }));
  const fixedNodes = proposals.reduce((sum, each) => sum + (each && !each.scores?.length ? each.tokens.length : 0), 0);
  const waitedMs = Math.min(...ready.map(({ committedAt }) => now - committedAt!));
  const passMs = costs.passMsOf(ready);
  // Rows of prompts leave fewer to spare, but their own time has to be spent anyway.
  const prefillMs = passMs(fixedNodes + prefillRows) - passMs(fixedNodes);
  const roundMs = (nodes: number) => waitedMs + passMs(fixedNodes + prefillRows + nodes) - prefillMs;
  const shares = shareNodes(offers, ready.length, roundMs);
  return ready.map((sequence, index) => ({ sequence, maxNodes: offers[index]!.length > 0 ? shares[index]! : limit }));
}

/**
 * Shares a pass's prefill rows among the prompts. Each API key's oldest prompt gets an equal share, so one key's long
 * prompts do not hold up another's. What is left over goes to the other prompts, oldest first.
 */
function sharePrefill(prefilling: readonly TargetSequence[], totalRows: number): Selection['prefill'] {
  const unread = ({ tokens, cache }: TargetSequence) => tokens.length - cache.length;
  const oldestOfEachKey = prefilling
    .filter((sequence) => prefilling.find(({ scope }) => scope === sequence.scope) === sequence)
    .sort((a, b) => unread(a) - unread(b));
  const shares: { sequence: TargetSequence; rows: number }[] = [];
  let rowsLeft = totalRows;
  for (const [index, sequence] of [...new Set([...oldestOfEachKey, ...prefilling])].entries()) {
    if (rowsLeft === 0) break;
    const rows = Math.min(unread(sequence), Math.ceil(rowsLeft / Math.max(1, oldestOfEachKey.length - index)));
    shares.push({ sequence, rows });
    rowsLeft -= rows;
  }
  return shares;
}
