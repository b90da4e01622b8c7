/** Makes an element. Strings among the children become text, never markup. */
export function make<Tag extends keyof HTMLElementTagNameMap>(
  tag: Tag,
  className = '',
  ...children: (Node | string)[]
): HTMLElementTagNameMap[Tag] {
  const element = document.createElement(tag);
  if (className) element.className = className;
  element.append(...children);
  return element;
}

/** Finds an element that index.html is known to have. */
export function find<Type extends HTMLElement = HTMLElement>(selector: string, within: ParentNode = document): Type {
  return within.querySelector<Type>(selector)!;
}

/** Finds one of the form's fields by its name. */
export function field<Type extends HTMLElement = HTMLInputElement>(name: string): Type {
  return find<Type>(`[name=${name}]`);
}

/** Makes a new copy of the element in one of index.html's templates. */
export function fromTemplate(selector: string): HTMLElement {
  return document.importNode(find<HTMLTemplateElement>(selector).content.firstElementChild as HTMLElement, true);
}

/** Whether a key belongs to an input method that is composing text. Safari marks the last such key only by its code. */
export const isComposing = (event: KeyboardEvent): boolean => event.isComposing || event.keyCode === 229;

/** Whether a scrolling element shows its end, give or take a few pixels. */
export const isScrolledToEnd = ({ scrollTop, clientHeight, scrollHeight }: Element): boolean =>
  scrollTop + clientHeight >= scrollHeight - 8;

/** Sets an element's text only if it differs, so that a selection survives and a screen reader does not repeat it. */
export function setText(element: HTMLElement, text: string): void {
  if (element.textContent !== text) element.textContent = text;
}

/** Puts a number before its noun, as in "1 token" or "2 tokens". */
export function count(number: number, noun: string, plural = `${noun}s`): string {
  return `${number} ${number === 1 ? noun : plural}`;
}
