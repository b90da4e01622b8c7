import fs from 'node:fs';
import path from 'node:path';
import { expect, it } from 'vitest';
import { readCalibration } from '../../../src/model/arc/calibration-file.js';
import { Checkpoint } from '../../../src/model/checkpoint/checkpoint.js';
import { editJson, FIXTURES, readJson, scratch, sharedTiny, sourceOf } from '../../support/checkpoints.js';

it('opens a stored calibration, however it was saved, and refuses one that does not fit', () => {
  const stored = path.join(FIXTURES, 'calibrations', 'version-1.json');
  const target = new Checkpoint(sourceOf(sharedTiny('gpt2')));
  const { quantile, margin_scale: marginScale, embedding_scale: embeddingScale, whitening } = readJson(stored);
  const copy = path.join(scratch(), 'copy.json');
  fs.writeFileSync(copy, Buffer.from(`\uFEFF${fs.readFileSync(stored, 'utf8')}`, 'utf16le'));
  for (const file of [stored, copy])
    expect(readCalibration(file, target)).toEqual({ quantile, marginScale, embeddingScale, whitening });
  expect(() => readCalibration(stored, new Checkpoint(sourceOf(sharedTiny('llama'))))).toThrow(/has other weights/);
  for (const [changes, message] of [
    [{ version: 2 }, /upgrade it/],
    [{ quantile: 'x' }, /is damaged/],
    [{ format: 1 }, /is not a calibration/],
  ]) {
    fs.copyFileSync(stored, copy);
    editJson(path.dirname(copy), 'copy.json', changes);
    expect(() => readCalibration(copy, target)).toThrow(message);
  }
});
