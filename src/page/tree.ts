import { bytesOf, CONTEXT_BYTES, type Fragment, splitToken, visible } from './characters.js';
import { paint } from './colours.js';
import { make } from './dom.js';
import type { InspectedRound, Token } from './wire.js';

const ROOT = -1;
/** What each style of node means, by its class. */
const MEANINGS = {
  root: 'the text so far',
  accepted: 'accepted guess',
  rejected: 'rejected guess',
  own: 'written by the target',
} as const;

type NodeKind = keyof typeof MEANINGS;

interface Subtree {
  readonly kind: NodeKind;
  readonly bytes: readonly number[];
  /** The nodes below this one. The one on the answer's own path comes first. */
  readonly children: readonly Subtree[];
}

const tokensOf = (rounds: readonly InspectedRound[]): Token[] => rounds.flatMap(({ tokens }) => tokens);

/** Returns the subtrees under a round's root. The accepted path ends in the target's own token. */
function subtreesOf({ tree, tokens }: InspectedRound): Subtree[] {
  const own = tokens.find(({ drafted }) => !drafted);
  const lastAccepted = tree.findLastIndex(({ accepted }) => accepted);
  const childrenOf = (parent: number): Subtree[] => {
    const guesses = [...tree.entries()]
      .filter(([, node]) => node.parent === parent)
      .sort(([, a], [, b]) => Number(b.accepted) - Number(a.accepted))
      .map(
        ([index, node]): Subtree => ({
          kind: node.accepted ? 'accepted' : 'rejected',
          bytes: bytesOf(node),
          children: childrenOf(index),
        }),
      );
    if (parent !== lastAccepted || !own) return guesses;
    return [{ kind: 'own', bytes: bytesOf(own), children: [] }, ...guesses];
  };
  return childrenOf(ROOT);
}

/** The bytes after a node, along its first children. `later` is how the answer goes on after this round. */
function bytesAfter({ kind, children: [child] }: Subtree, later: readonly number[]): readonly number[] {
  if (child) return [...child.bytes, ...bytesAfter(child, later)].slice(0, CONTEXT_BYTES);
  return kind === 'rejected' ? [] : later;
}

function drawPart(part: string | Fragment): HTMLElement {
  if (typeof part === 'string') return make('bdi', '', visible(part));
  const character =
    part.character === undefined ? make('small', '', 'unfinished character') : make('bdi', '', visible(part.character));
  return Object.assign(make('span', 'fragment', character, ' ', make('small', '', part.place)), { dir: 'ltr' });
}

function drawNode(kind: NodeKind, drafter: string | null, ...label: (Node | string)[]): HTMLElement {
  const node = Object.assign(make('span', `node ${kind}`, ...label), { title: MEANINGS[kind] });
  return kind === 'accepted' ? paint(node, drafter!) : node;
}

/** Draws one round's guesses as nested lists, hung from the token before them. */
export function drawTree(rounds: readonly InspectedRound[], index: number): HTMLElement {
  const round = rounds[index]!;
  // Every round has a token, so this many rounds on either side hold the rest of any character.
  const earlier = tokensOf(rounds.slice(Math.max(0, index - 1 - CONTEXT_BYTES), index)).map(bytesOf);
  const later = tokensOf(rounds.slice(index + 1, index + 1 + CONTEXT_BYTES)).flatMap(bytesOf);
  const draw = (subtree: Subtree, before: readonly number[]): HTMLElement => {
    const { kind, bytes, children } = subtree;
    const parts = splitToken(before, bytes, bytesAfter(subtree, later)).map(drawPart);
    const blank = make('small', '', kind === 'root' && index === 0 ? 'prompt' : 'no text');
    const path = [...before, ...bytes].slice(-CONTEXT_BYTES);
    return make(
      'li',
      '',
      drawNode(kind, round.drafter, ...(parts.length > 0 ? parts : [blank])),
      make('span', 'unseen', ` (${MEANINGS[kind]})`),
      children.length > 0 ? make('ul', '', ...children.map((child) => draw(child, path))) : '',
    );
  };
  const root: Subtree = { kind: 'root', bytes: earlier.pop() ?? [], children: subtreesOf(round) };
  return make('ul', 'tree', draw(root, earlier.flat()));
}

/** Draws the legend that says what the nodes' styles mean. */
export function drawKey({ drafter }: InspectedRound): HTMLElement {
  const kinds: NodeKind[] = drafter ? ['accepted', 'rejected', 'own'] : ['own'];
  return make('ul', 'legend', ...kinds.map((kind) => make('li', '', drawNode(kind, drafter, MEANINGS[kind]))));
}
