import { runChildWorker } from '../worker/start-worker.js';
import { DRAFT_WORKER } from './program.js';

runChildWorker(DRAFT_WORKER);
