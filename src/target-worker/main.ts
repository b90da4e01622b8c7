import { runChildWorker } from '../services/worker.js';
import { TARGET_WORKER } from './program.js';

runChildWorker(TARGET_WORKER);
