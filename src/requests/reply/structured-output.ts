// Turns a request's structured output into an expression of its grammar.
import { invalid } from '../../errors.js';
import { jsonText } from '../../grammar/ebnf/json-schema.js';
import { RegexFault, regexText } from '../../grammar/ebnf/regex.js';
import { checkGrammarLength, either, fromGbnf, literal, type Rules } from '../../grammar/ebnf/rules.js';
import type { SchemaSource } from '../../grammar/ebnf/schema-reader.js';
import type { StructuredOutput } from '../../services/grpc/messages.js';
import { parseJsonField } from '../bounded-json.js';

const MAX_CHOICES = 10_000;

export function checkChoiceCount({ length }: readonly unknown[]): void {
  if (length === 0 || length > MAX_CHOICES)
    throw invalid(`choice must have 1 to ${MAX_CHOICES} texts, not ${length}`, { param: 'choice' });
}

/** Checks what can be seen of a grammar without parsing it, and returns it in XGrammar's syntax. */
export function checkedGrammar(grammar: string): string {
  checkGrammarLength(grammar.length);
  if (/^[ \t]*root\s*::=/m.test(grammar)) return fromGbnf(grammar);
  throw invalid('grammar must be EBNF with a rule "root ::= …"; Lark grammars are not supported', { param: 'grammar' });
}

function regexOutput(source: string): string {
  try {
    return regexText(source);
  } catch (error) {
    if (error instanceof RegexFault) throw invalid(`regex cannot be enforced: ${error.message}`, { param: 'regex' });
    throw error;
  }
}

export function outputText(rules: Rules, output: StructuredOutput, tally: SchemaSource['tally']): string {
  const { jsonSchema, regex, choice, grammar } = output;
  if (jsonSchema !== undefined)
    return jsonText(rules, { schema: parseJsonField(jsonSchema, 'json_schema'), param: 'json_schema', tally });
  if (regex !== undefined) return regexOutput(regex);
  if (grammar !== undefined) return rules.include(checkedGrammar(grammar));
  if (!choice) throw invalid('structured_output needs one of json_schema, regex, choice and grammar');
  checkChoiceCount(choice.texts);
  checkGrammarLength(choice.texts.reduce((sum, { length }) => sum + length, 0));
  return either(choice.texts.map((text) => literal(text.toWellFormed())));
}
