#!/usr/bin/env node
import { failureOf } from '../errors.js';
import { COMMAND_GROUPS } from './commands/index.js';
import { runProgram } from './program.js';
import { exitOnSignals } from './signals.js';
import { say } from './terminal.js';

exitOnSignals();
process.stdout.on('error', (error: NodeJS.ErrnoException) => {
  if (error.code === 'EPIPE') process.exit(0);
  say(`outrider: cannot write the output: ${error.message}`);
  process.exit(1);
});

try {
  await runProgram(COMMAND_GROUPS, process.argv.slice(2));
} catch (error) {
  say(`outrider: ${failureOf(error).message}`);
  process.exitCode = 1;
}
