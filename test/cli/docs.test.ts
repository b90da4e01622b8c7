import { expect, it } from 'vitest';
import { defaultOf, usageOf } from '../../src/cli/command.js';
import { COMMANDS } from '../../src/cli/commands.js';

const INTRODUCTION = `# Options

Each flag can also be set by a variable: \`--max-tokens\` by \`OUTRIDER_MAX_TOKENS\`. The flag wins.
This page is made from the options' declarations.`;

function table(options) {
  const rows = options.map(([name, option]) => {
    const limits =
      option.numeric || option.kind === 'repeated' ? option.expected.replace(/^a (whole )?number /, '') : '';
    const cells = [
      `\`${usageOf(name, option)}\``,
      option.help,
      limits,
      defaultOf(option) && `\`${defaultOf(option)}\``,
    ];
    return `| ${cells.map((cell) => cell.replaceAll('|', '\\|')).join(' | ')} |`;
  });
  return ['| Flag | Meaning | Range | Default |', '|---|---|---|---|', ...rows].join('\n');
}

it('documents every option as it is declared', async () => {
  const described = new Set();
  const sections = COMMANDS.flatMap(({ name, summary, argument, options }) => {
    const known = (entry) => described.has(table([entry]));
    const [shared, own] = [true, false].map((is) => Object.entries(options).filter((entry) => known(entry) === is));
    for (const entry of own) described.add(table([entry]));
    const flags = shared.map((entry) => `\`${usageOf(...entry).split(' ')[0]}\``).join(', ');
    return [
      `## outrider ${name}${argument ? ` [${argument[0]}]` : ''}`,
      `${summary}.${flags && ` As above, it takes ${flags}.`}`,
      ...(own.length > 0 ? [table(own)] : []),
    ];
  });
  const page = [INTRODUCTION, ...sections].join('\n\n');
  await expect(`${page}\n`).toMatchFileSnapshot('../../docs/options.md');
});
