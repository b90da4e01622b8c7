import { childOf, ROOT } from '../../../decoding/token-tree.js';
import { tokenName } from '../../../model/text/token-bytes.js';
import type { Tokenizer } from '../../../model/text/tokenizer.js';
import type { InspectedRound, WorkSpan } from '../../../page/wire.js';
import type { InspectedStep } from '../../../requests/completion/completion-builder.js';
import type { Activity } from '../../../services/grpc/messages.js';

const RENDEZVOUS = { RENDEZVOUS_HIT: 'hit', RENDEZVOUS_LATE: 'late', RENDEZVOUS_MISS: 'miss' } as const;
/** Stands in for a step's detail, which a target of an earlier release does not send. */
const NO_DETAIL = { tokens: [], parents: [], target: [], drafter: [] };

const rounded = (ms: number) => Math.round(100 * ms) / 100;

const spanOf = ({ kind, startMs, endMs }: Activity): WorkSpan => ({
  kind,
  start_ms: rounded(startMs),
  end_ms: rounded(endMs),
});

/** One of the target's steps, as `inspect` shows it. */
export function roundOf({ step, output }: InspectedStep, tokenizer: Tokenizer): InspectedRound {
  const { tokens, accepted, drafter, rendezvous } = step;
  const detail = step.detail ?? NO_DETAIL;
  const path: (number | undefined)[] = [];
  for (const token of tokens.slice(0, accepted)) path.push(childOf(detail, path.at(-1) ?? ROOT, token));
  const spelled = (id: number) => ({ id, bytes: [...tokenizer.bytesOf(id)] });
  return {
    tokens: output.map(({ index, text }) => ({ ...spelled(tokens[index]!), text, drafted: index < accepted })),
    drafter: drafter || null,
    rendezvous: rendezvous === 'RENDEZVOUS_UNSPECIFIED' ? null : RENDEZVOUS[rendezvous],
    tree: detail.tokens.map((id, node) => ({
      ...spelled(id),
      text: tokenName(tokenizer.bytesOf(id)),
      parent: detail.parents[node]!,
      accepted: path.includes(node),
    })),
    timeline: { target: detail.target.map(spanOf), drafter: detail.drafter.map(spanOf) },
  };
}
