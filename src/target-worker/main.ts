import { runChildWorker } from '../worker/start-worker.js';
import { TARGET_WORKER } from './program.js';

runChildWorker(TARGET_WORKER);
