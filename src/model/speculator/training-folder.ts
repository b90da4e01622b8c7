// What `outrider train` leaves in its --out folder until it has finished.
import fs from 'node:fs';
import path from 'node:path';
import { OutriderError } from '../../errors.js';
import { CONFIG, type ModelSource } from '../checkpoint/layout.js';

/** The subfolder that holds a run's samples and its last checkpoint. */
export const WORK_FOLDER = 'unfinished';

/** Throws for the folder of a run that was interrupted or is still going. A run writes its config last. */
export function refuseUnfinishedTraining({ name, folder }: ModelSource): void {
  const has = (file: string): boolean => fs.existsSync(path.join(folder, file));
  const isWorkFolder = path.basename(folder) === WORK_FOLDER && has('job.json');
  if (has(CONFIG) || !(isWorkFolder || has(WORK_FOLDER) || has(`${WORK_FOLDER}.lock`))) return;
  throw new OutriderError(
    'FAILED_PRECONDITION',
    `${name} holds an unfinished training run, which was interrupted or is still going; wait for it, or run the same outrider train command again to resume it`,
  );
}
