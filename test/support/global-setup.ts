import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';

/** A run converts its models afresh, unless OUTRIDER_TEST_CACHE names a folder to share. Downloads stay in the hub's cache. */
export default function setup() {
  const root = fs.mkdtempSync(path.join(os.tmpdir(), 'outrider-test-'));
  for (const name of Object.keys(process.env)) {
    if (name.startsWith('OUTRIDER_') && !name.startsWith('OUTRIDER_TEST_')) delete process.env[name];
  }
  process.env.OUTRIDER_TEST_ROOT = root;
  process.env.OUTRIDER_CACHE_DIR = process.env.OUTRIDER_TEST_CACHE ?? path.join(root, 'cache');
  return () => fs.rmSync(root, { recursive: true, force: true });
}
