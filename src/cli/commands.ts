import { bench } from './bench.js';
import type { CommandSpec } from './command.js';
import { demo } from './demo.js';
import { generate } from './generate.js';
import { serve } from './serve.js';

export const COMMANDS: readonly CommandSpec[] = [generate, serve, bench, demo];
