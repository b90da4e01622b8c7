// How models mark the parts of a reply that are not for the reader: their thinking, and their calls to tools.

export const THINK_START = '<think>';
export const THINK_END = '</think>';

/** A way to start the calls. Once the model has written the `trigger`, the `rest` follows, and then a tool's name. */
export interface CallOpening {
  readonly trigger: string;
  readonly rest: string;
}

/** The fixed text around the names and the arguments of calls. The arguments are always a JSON object. */
export interface CallSyntax {
  /** The first is the one that is written when a call is required. */
  readonly openings: readonly CallOpening[];
  /** Whether a trigger counts only at the very start of the answer. */
  readonly onlyAtStart?: boolean;
  readonly afterName: string;
  /** What stands between one call's arguments and the next one's name. It is undefined if there can be only one call. */
  readonly between?: string | undefined;
  /** What follows the last call's arguments. It is no longer than `between`. */
  readonly closing: string;
}

export interface ToolFormat {
  readonly syntax: CallSyntax;
  /** Whether a template, which takes tools, is of this format. */
  matches(template: string): boolean;
  /** Set if the template accepts only call ids of this many letters and digits. */
  readonly idLength?: number;
  /** The role of a tool's result, if the template has no `tool` role of its own. */
  readonly resultRole?: string;
}

const NAME = '{"name": "';
const ARGUMENTS = '", "arguments": ';

/** Calls as a JSON list after a marker. */
function listAfter(trigger: string, space: string, after = ''): CallSyntax {
  const openings = [{ trigger, rest: `${space}[${NAME}` }];
  return { openings, afterName: ARGUMENTS, between: `}, ${NAME}`, closing: `}]${after}` };
}

/** The formats that templates have. The first that matches is used. To add one, list it here, and its markers below. */
export const TOOL_FORMATS: Readonly<Record<string, ToolFormat>> = {
  hermes: {
    // Some later models keep the tag, and write XML or other markers inside it.
    matches: (template) => template.includes('<tool_call>') && !/<function=|<arg_key>/.test(template),
    syntax: {
      openings: [{ trigger: '<tool_call>', rest: `\n${NAME}` }],
      afterName: ARGUMENTS,
      between: `}\n</tool_call>\n<tool_call>\n${NAME}`,
      closing: '}\n</tool_call>',
    },
  },
  granite: {
    matches: (template) => template.includes('<|tool_call|>'),
    // Granite 3.1's small mixture spells its marker out, without the bars.
    syntax: {
      ...listAfter('<|tool_call|>', ''),
      openings: ['<|tool_call|>', '<tool_call>'].map((trigger) => ({ trigger, rest: `[${NAME}` })),
    },
    resultRole: 'tool_response',
  },
  llama3: {
    matches: (template) => template.includes('<|start_header_id|>ipython'),
    syntax: {
      openings: [
        { trigger: '{"name":', rest: ' "' },
        { trigger: '{"type": "function"', rest: ', "name": "' },
        { trigger: '<|python_tag|>', rest: NAME },
      ],
      onlyAtStart: true,
      afterName: '", "parameters": ',
      closing: '}',
    },
  },
  'mistral-args': {
    matches: (template) => template.includes('[TOOL_CALLS]') && template.includes('[ARGS]'),
    syntax: {
      openings: [{ trigger: '[TOOL_CALLS]', rest: '' }],
      afterName: '[ARGS]',
      between: '[TOOL_CALLS]',
      closing: '',
    },
    idLength: 9,
  },
  'mistral-spaced': {
    matches: (template) => template.includes('[TOOL_CALLS] ['),
    syntax: listAfter('[TOOL_CALLS]', ' '),
    idLength: 9,
  },
  mistral: {
    matches: (template) => template.includes('[TOOL_CALLS]'),
    syntax: listAfter('[TOOL_CALLS]', ''),
    idLength: 9,
  },
};

/** The syntax for any other template. Its tools are described in the system message; see tool-turns.ts. */
export const GENERAL_SYNTAX = listAfter('<tool_call>', '', '</tool_call>');

/** The control tokens that the formats use. They count as text in a reply that is parsed, as no other control token does. */
export const MARKERS: readonly string[] = [
  THINK_START,
  THINK_END,
  '<tool_call>',
  '</tool_call>',
  '<|tool_call|>',
  '<|python_tag|>',
  '[TOOL_CALLS]',
  '[ARGS]',
];
