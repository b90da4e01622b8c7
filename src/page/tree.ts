import { make } from './dom.js';
import { colourOf } from './lane.js';
import type { Round } from './wire.js';

const ROOT = -1;

/** White space has to show in a node. */
const visible = (text: string) => text.replaceAll(' ', '·').replaceAll('\n', '↵').replaceAll('\t', '→') || '∅';

function item(text: string, className: string, meaning: string, children: HTMLElement[] = []): HTMLElement {
  const node = make('span', `node ${className}`, make('bdi', '', visible(text)));
  const label = make('span', 'unseen', ` (${meaning})`);
  return make(
    'li',
    '',
    Object.assign(node, { title: meaning }),
    label,
    children.length ? make('ul', '', ...children) : '',
  );
}

/** A round's draft as nested lists, hung from the text before it. The accepted path comes first, and ends in the target's token. */
export function drawTree({ tree, tokens, drafter }: Round, root: string): HTMLElement {
  const own = tokens.find(({ drafted }) => !drafted);
  const end = tree.findLastIndex(({ accepted }) => accepted);
  const childrenOf = (parent: number): HTMLElement[] => {
    const drafts = [...tree.entries()]
      .filter(([, node]) => node.parent === parent)
      .sort(([, a], [, b]) => Number(b.accepted) - Number(a.accepted))
      .map(([index, { text, accepted }]) =>
        item(text, accepted ? colourOf(drafter!) : 'rejected', accepted ? 'accepted' : 'rejected', childrenOf(index)),
      );
    return parent === end && own ? [item(own.text, 'own', "the target's own"), ...drafts] : drafts;
  };
  return make('ul', 'tree', item(root, 'root', 'the text so far', childrenOf(ROOT)));
}

/** What the nodes' styles mean. */
export function drawKey({ drafter }: Round): HTMLElement {
  const styles = { accepted: drafter && colourOf(drafter), rejected: drafter && 'rejected', "the target's own": 'own' };
  const keys = Object.entries(styles).map(([meaning, style]) =>
    style ? make('li', '', make('span', `node ${style}`, meaning)) : '',
  );
  return make('ul', 'legend', ...keys);
}
