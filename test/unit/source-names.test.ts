import fs from 'node:fs';
import path from 'node:path';
import { expect, it } from 'vitest';
import { ROOT } from '../support/processes.js';

it('gives each exported type a name that no other has', () => {
  const names = fs.readdirSync(path.join(ROOT, 'src'), { recursive: true });
  const files = names.filter((name) => name.endsWith('.ts') && !name.startsWith(`proto${path.sep}`));
  const declarations = files.flatMap((file) => {
    const source = fs.readFileSync(path.join(ROOT, 'src', file), 'utf8');
    return [...source.matchAll(/^export (?:abstract class|class|interface|type) (\w+)/gm)].map(([, name]) => ({
      name,
      file,
    }));
  });
  expect(declarations.length).toBeGreaterThan(100);
  expect(
    declarations.filter((each) => declarations.some(({ name, file }) => name === each.name && file !== each.file)),
  ).toEqual([]);
});
