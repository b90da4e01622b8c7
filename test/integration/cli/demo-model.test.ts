import { expect, it } from 'vitest';
import { chooseDemoModel } from '../../../src/cli/commands/demo-model.js';
import { SILENT } from '../../../src/model/settings.js';
import { GPT2 } from '../../support/checkpoints.js';

it('gives the demo a smaller model where memory is short, and says why', async () => {
  const said = [];
  const chosen = await chooseDemoModel(
    'native',
    { memoryBytes: 1e9, diskBytes: 1e12 },
    { ...SILENT, info: (line) => said.push(line) },
  );
  expect(chosen.model).toBe(GPT2);
  expect(said).toEqual([
    expect.stringMatching(/smaller model than .*1\.7B.*needs 2\.6 GB of memory, and there is 1\.0 GB/),
    expect.stringMatching(/smaller model than .*360M/),
  ]);
});
