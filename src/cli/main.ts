#!/usr/bin/env node
import { createRequire } from 'node:module';
import { Command } from 'commander';
import { failureOf } from '../errors.js';
import { toCommander } from './command.js';
import { COMMANDS } from './commands/index.js';
import { exitOnSignals } from './signals.js';
import { say } from './terminal.js';

exitOnSignals();
process.stdout.on('error', (error: NodeJS.ErrnoException) => {
  if (error.code === 'EPIPE') process.exit(0);
  say(`outrider: cannot write the output: ${error.message}`);
  process.exit(1);
});

const program = new Command('outrider')
  .description('Speculative decoding: language models answer faster, and say the same thing.')
  .version(createRequire(import.meta.url)('../../package.json').version)
  .configureOutput({
    outputError: (message, write) =>
      write(
        `outrider: ${message
          .replace(/^error: /, '')
          .trim()
          .replaceAll('\n', ' ')}\n`,
      ),
  });
for (const spec of COMMANDS) {
  const [first, second] = spec.name.split(' ');
  const parent = second ? program.command(first!).description(`${second}: ${spec.summary}`) : program;
  parent.addCommand(toCommander(spec).copyInheritedSettings(program));
}

try {
  await program.parseAsync();
} catch (error) {
  say(`outrider: ${failureOf(error).message}`);
  process.exitCode = 1;
}
