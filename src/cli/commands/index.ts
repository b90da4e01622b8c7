import type { CommandGroups, CommandSpec } from '../command.js';
import { bench } from './bench.js';
import { calibrate } from './calibrate.js';
import { chat } from './chat.js';
import { collect } from './collect.js';
import { coordinator } from './coordinator.js';
import { corpusBuild } from './corpus.js';
import { demo } from './demo.js';
import { devices } from './devices.js';
import { edge } from './edge.js';
import { generate } from './generate.js';
import { modelsList, modelsPull, modelsRm } from './models.js';
import { recommend } from './recommend.js';
import { routerBuild } from './router.js';
import { serve } from './serve.js';
import { shard } from './shard.js';
import { train } from './train.js';
import { draftWorker, targetWorker } from './workers.js';

export const COMMAND_GROUPS: CommandGroups = {
  'Everyday commands': [chat, generate, serve, demo, bench],
  'Models on this machine': [modelsList, modelsPull, modelsRm],
  'More ways to generate': [edge, recommend, collect],
  'Cluster roles': [coordinator, targetWorker, draftWorker, shard],
  'Making drafters': [train, corpusBuild, routerBuild],
  'Setting up': [devices, calibrate],
};

export const COMMANDS: readonly CommandSpec[] = Object.values(COMMAND_GROUPS).flat();
