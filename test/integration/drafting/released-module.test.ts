// A drafter module that was written for the first release must still compile, load and have all its hooks called.
import fs from 'node:fs';
import path from 'node:path';
import ts from 'typescript';
import { expect, it } from 'vitest';
import { EdgeLoop } from '../../../src/drafting/edge/edge-loop.js';
import { FIXTURES, runnerOf, scratch, tiny } from '../../support/checkpoints.js';
import { decodePlainly, runJobs, searchOf, sequenceOf } from '../../support/engines.js';
import { ROOT } from '../../support/processes.js';
import { draftersOf } from '../../support/speculators.js';

const HOOKS =
  'catchUp commit cost cue decodeAlone expand label probed probes receive release retain retrieve usage wants';

/** Compiles the fixture in a project of its own, against the built package. */
function compile() {
  const project = scratch();
  const source = path.join(project, 'drafter.mts');
  fs.mkdirSync(path.join(project, 'node_modules'));
  fs.symlinkSync(ROOT, path.join(project, 'node_modules', 'outrider'));
  fs.copyFileSync(path.join(FIXTURES, 'released-drafter.mts'), source);
  const program = ts.createProgram([source], {
    strict: true,
    skipLibCheck: true,
    module: ts.ModuleKind.NodeNext,
    lib: ['lib.es2023.d.ts'],
    types: [],
  });
  program.emit();
  const errors = ts
    .getPreEmitDiagnostics(program)
    .map(({ messageText }) => ts.flattenDiagnosticMessageText(messageText, ' '));
  return { errors, file: path.join(project, 'drafter.mjs') };
}

it('compiles a released drafter module, loads it, and calls every hook that it has', async () => {
  const { errors, file } = compile();
  expect(errors).toEqual([]);
  const [drafter] = await draftersOf([{ kind: 'module', name: file }]);
  const runner = await runnerOf(tiny('llama'));
  const sequence = sequenceOf([5, 6, 7], 12);

  const [text] = await runJobs(runner, [drafter], [{ sequence, treeSize: 8 }]);
  expect([text.failure, text.tokens]).toEqual([undefined, await decodePlainly(runner.model, sequence)]);
  expect(text.steps.map((step) => step.drafter)).toContain('released/entropy');
  await runJobs(runner, [drafter], [{ sequence }]);
  // Only a drafter that has no cost is asked for a cue.
  await runJobs(runner, [{ ...drafter, cost: undefined }], [{ sequence }]);
  await runJobs(runner, [drafter], [{ sequence: searchOf([5, 6, 7], 2, 4, { draftSteps: 2, draftBeams: 2 }) }]);

  const outputs = [];
  const edge = new EdgeLoop(drafter, (output) => outputs.push(output));
  await edge.receive({
    task: 0,
    type: 'start',
    spec: { sequence, lockStep: false, treePolicy: 'auto', treeSize: 'auto' },
  });
  await edge.receive({ task: 0, type: 'decode' });
  expect(outputs).toEqual([{ task: 0, type: 'decoded', token: 7 }]);

  expect([...(await import(file)).called].sort().join(' ')).toBe(HOOKS);
});
