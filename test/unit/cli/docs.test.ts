import fs from 'node:fs';
import { expect, it } from 'vitest';
import { defaultOf, usageOf } from '../../../src/cli/command.js';
import { COMMANDS } from '../../../src/cli/commands/index.js';
import { v1 } from '../../../src/services/grpc/protos.js';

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
