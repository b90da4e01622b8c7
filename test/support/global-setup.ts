import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';

/** Every run converts its models afresh, into a folder that it removes. Downloads stay in the hub's cache. */
export default function setup() {
  const root = fs.mkdtempSync(path.join(os.tmpdir(), 'outrider-test-'));
  for (const name of Object.keys(process.env)) {
    if (name.startsWith('OUTRIDER_') && !name.startsWith('OUTRIDER_TEST_')) delete process.env[name];
  }
  process.env.OUTRIDER_TEST_ROOT = root;
  process.env.OUTRIDER_CACHE_DIR = path.join(root, 'cache');
  return () => fs.rmSync(root, { recursive: true, force: true });
}
