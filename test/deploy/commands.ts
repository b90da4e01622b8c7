import { COMMANDS } from '../../src/cli/commands/index.js';
import { flagOf, settle, variableOf } from '../../src/options/option.js';

/** What is wrong with a container's flags and variables, if anything. A misspelt variable would pass unnoticed. */
export function settingsFault([command, ...args], env) {
  const { options } = COMMANDS.find(({ name }) => name === command);
  const names = Object.keys(options);
  const unknown = [
    ...args.filter((word) => word.startsWith('--') && !names.map(flagOf).includes(word)),
    ...Object.keys(env).filter((name) => name.startsWith('OUTRIDER_') && !names.map(variableOf).includes(name)),
  ];
  if (unknown.length > 0) return `${command} does not take ${unknown}`;
  const plain = names.filter((name) => options[name].kind === 'single' && /^[^$]+$/.test(env[variableOf(name)] ?? ''));
  const typed = (name) => (options[name].numeric ? Number : String)(env[variableOf(name)]);
  settle(options, Object.fromEntries(plain.map((name) => [name, typed(name)])), variableOf);
  return undefined;
}
