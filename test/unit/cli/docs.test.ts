import fs from 'node:fs';
import { expect, it } from 'vitest';
import { defaultOf, usageOf } from '../../../src/cli/command.js';
import { COMMANDS } from '../../../src/cli/commands/index.js';
import { GROUPS } from '../../../src/options/groups.js';
import { v1 } from '../../../src/services/grpc/protos.js';

const INTRODUCTION = `# Options

This page lists every flag, under the same headings as \`outrider COMMAND --help-all\`. For a command's examples and everyday
flags, run \`outrider COMMAND --help\`. The page is made from the options' declarations.

Each flag can also be set by a variable, such as \`OUTRIDER_MAX_TOKENS\` for \`--max-tokens\`. The flag wins. A flag has more than
one row if its meaning or its default differs between commands.`;

const code = (text) => text && `\`${text}\``;

function table(header, rows) {
  const line = (cells) => `| ${cells.map((cell) => cell.replaceAll('|', '\\|')).join(' | ')} |`;
  return [header, header.map(() => '---'), ...rows].map(line).join('\n');
}

function commandTable() {
  const rows = COMMANDS.map(({ name, argument, summary }) => [
    code(`outrider ${name}${argument ? ` [${argument[0]}]` : ''}`),
    summary,
  ]);
  return table(['Command', 'What it does'], rows);
}

/** Has one row for each distinct declaration of a flag. A flag's rows are adjacent, the most widely used first. */
function flagTable(group) {
  const byFlag = new Map();
  for (const command of COMMANDS) {
    for (const [name, option] of Object.entries(command.options).filter(([, option]) => option.group === group)) {
      const hasRange = option.numeric || option.kind === 'repeated';
      const range = hasRange ? option.expected.replace(/^a (whole )?number /, '') : '';
      const cells = [code(usageOf(name, option)), option.help, range, code(defaultOf(option))];
      const rows = byFlag.get(name) ?? [];
      const same = rows.find((row) => row.cells.join() === cells.join());
      if (same) same.commands.push(command.name);
      else byFlag.set(name, [...rows, { cells, commands: [command.name] }]);
    }
  }
  const rows = [...byFlag.values()].flatMap((rows) => rows.sort((a, b) => b.commands.length - a.commands.length));
  return table(
    ['Flag', 'Meaning', 'Range', 'Default', 'Commands'],
    rows.map(({ cells, commands }) => [...cells, commands.join(', ')]),
  );
}

it('documents every option as it is declared', async () => {
  const groups = GROUPS.flatMap((group) => [`## ${group}`, flagTable(group)]);
  const page = [INTRODUCTION, '## Commands', commandTable(), ...groups].join('\n\n');
  await expect(`${page}\n`).toMatchFileSnapshot('../../../docs/options.md');
});

const RPC_INTRODUCTION = `# RPCs

Every service of the package \`outrider.v1\`. This page is made from the proto files, which describe each field. Every server
also has gRPC's health and reflection services.`;

it('documents every RPC as its proto file does', async () => {
  const prose = (comment) => comment.replace(/\s*\/\/\s*/g, ' ').trim();
  const sections = ['generate', 'edge', 'worker', 'channel'].flatMap((name) => {
    const file = `proto/outrider/v1/${name}.proto`;
    return [...fs.readFileSync(file, 'utf8').matchAll(/((?:^\/\/.*\n)+)service (\w+) \{([\s\S]*?)^\}/gm)].map(
      ([, about, service, body]) => {
        const rows = [...body.matchAll(/((?:^ +\/\/.*\n)+) +rpc (\w+)\((.*?)\) returns \((.*?)\)/gm)].map(
          ([, does, rpc, takes, gives]) => `| \`${rpc}\` | \`${takes}\` | \`${gives}\` | ${prose(does)} |`,
        );
        expect(rows).toHaveLength(Object.keys(v1[service].service).length);
        const header = '| RPC | Takes | Gives | Does |\n|---|---|---|---|';
        return `## ${service}\n\n${prose(about)} In [${name}.proto](../${file}).\n\n${header}\n${rows.join('\n')}`;
      },
    );
  });
  expect(sections).toHaveLength(Object.values(v1).filter(({ service }) => service).length);
  await expect(`${[RPC_INTRODUCTION, ...sections].join('\n\n')}\n`).toMatchFileSnapshot('../../../docs/rpcs.md');
});
