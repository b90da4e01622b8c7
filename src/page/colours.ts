const FIRST_HUE = 175;
/** Steps of the golden angle never return to a hue, and keep the first few far apart. */
const HUE_STEP = 137.508;
/** Hues that come close are 5, 8 or 13 steps apart, so three shades in turn tell those apart too. */
const SHADES = [0, 0.08, -0.08];

/** The drafters' names in the order first seen, so that each keeps its colour. */
const drafters: string[] = [];

/** Marks an element as this drafter's work, in a colour that no other drafter has. */
export function paint(element: HTMLElement, drafter: string): HTMLElement {
  if (!drafters.includes(drafter)) drafters.push(drafter);
  const index = drafters.indexOf(drafter);
  element.classList.add('drafted');
  element.style.setProperty('--angle', String((FIRST_HUE + index * HUE_STEP) % 360));
  element.style.setProperty('--shade', String(SHADES[index % SHADES.length]));
  return element;
}
