import type { CommandSpec } from '../command.js';
import { bench } from './bench.js';
import { calibrate } from './calibrate.js';
import { collect } from './collect.js';
import { coordinator } from './coordinator.js';
import { corpusBuild } from './corpus.js';
import { demo } from './demo.js';
import { devices } from './devices.js';
import { edge } from './edge.js';
import { generate } from './generate.js';
import { recommend } from './recommend.js';
import { routerBuild } from './router.js';
import { serve } from './serve.js';
import { shard } from './shard.js';
import { train } from './train.js';
import { draftWorker, targetWorker } from './workers.js';

export const COMMANDS: readonly CommandSpec[] = [
  generate,
  edge,
  recommend,
  collect,
  serve,
  coordinator,
  targetWorker,
  draftWorker,
  shard,
  devices,
  train,
  corpusBuild,
  calibrate,
  routerBuild,
  bench,
  demo,
];
