// Grammars of text that is free up to some marker.
import { classOf, complement, setOfCharacters } from './character-set.js';
import { EMPTY, either, literal, type Rules } from './rules.js';

/** Any text, and then the marker. The text cannot end before it. */
export function textThrough(rules: Rules, marker: string): string {
  return rules.define(`TagDispatch(stop_eos=false, stop_str=(${literal(marker)}), loop_after_dispatch=false)`);
}

/** Any text. If it comes to hold one of the markers, that marker's expression follows, and nothing more. */
export function textUntil(rules: Rules, branches: readonly (readonly [marker: string, expression: string])[]): string {
  const pairs = branches.map(([marker, expression]) => `(${literal(marker)}, ${rules.define(expression)})`);
  return rules.define(`TagDispatch(${pairs.join(', ')}, stop_eos=true, stop_str=(), loop_after_dispatch=false)`);
}

/** Any text that starts with none of the markers. */
export function textNotStarting(rules: Rules, markers: readonly string[]): string {
  const firsts = new Set(markers.map((marker) => marker[0]!));
  const begun = [...firsts].flatMap((first) => {
    const rests = markers.filter((marker) => marker[0] === first).map((marker) => marker.slice(1));
    return rests.includes('') ? [] : [`${literal(first)} ${textNotStarting(rules, rests)}`];
  });
  return rules.define(either([EMPTY, `${classOf(complement(setOfCharacters(firsts)))} [^]*`, ...begun]));
}
