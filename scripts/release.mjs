// `npm run release [-- FLAGS OF npm pack]`: cross-builds the kernels for every platform, and packs them with the rest.
// Zig's C++ compiler does the building. It is taken from ZIG, from the path, or from Python's `ziglang` package.
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';
import { fileURLToPath } from 'node:url';
import { addonFile, buildAddon } from './native.mjs';

const root = fileURLToPath(new URL('..', import.meta.url));

/** Zig's name for each platform. The version of glibc is the oldest that Node.js 20 runs on. */
const TARGETS = {
  'linux-x64': 'x86_64-linux-gnu.2.28',
  'linux-arm64': 'aarch64-linux-gnu.2.28',
  'darwin-arm64': 'aarch64-macos.11.0',
  'win32-x64': 'x86_64-windows-gnu',
};

/** @type {() => string[]} */
function findZig() {
  const candidates = process.env.ZIG ? [process.env.ZIG.split(' ')] : [['zig'], ['python3', '-m', 'ziglang']];
  const found = candidates.find(([program = '', ...args]) => spawnSync(program, [...args, 'version']).status === 0);
  if (!found) throw new Error('it needs Zig; run "pip install ziglang", or name the command in ZIG');
  return found;
}

/** Zig names Arm's extensions in its own way. @type {(flag: string) => string} */
const forZig = (flag) => (flag.startsWith('-march=armv8') ? '-mcpu=baseline+dotprod' : flag);

async function release() {
  const zig = findZig();
  await import('./setup.mjs');
  // The checkout's own build is put back afterwards, so that a plain `npm pack` goes on carrying only that.
  const prebuilds = path.join(root, 'prebuilds');
  const aside = path.join(root, 'node_modules', '.cache', 'own-prebuilds');
  fs.rmSync(aside, { recursive: true, force: true });
  fs.mkdirSync(path.dirname(aside), { recursive: true });
  fs.renameSync(prebuilds, aside);
  try {
    for (const [platform, target] of Object.entries(TARGETS)) {
      console.error(`Compiling the kernels for ${platform}…`);
      const compiler = [...zig, 'c++', '-target', target];
      const output = path.join(root, addonFile(platform));
      await buildAddon({
        compiler,
        output,
        platform,
        flags: ['-s', '-w'],
        translate: forZig,
        dlltool: [...zig, 'dlltool'],
      });
    }
    const args = ['pack', '--ignore-scripts', ...process.argv.slice(2)];
    const { status } = spawnSync('npm', args, { cwd: root, stdio: 'inherit', shell: process.platform === 'win32' });
    if (status !== 0) throw new Error('npm pack failed');
  } finally {
    fs.rmSync(prebuilds, { recursive: true, force: true });
    fs.renameSync(aside, prebuilds);
  }
}

await release().catch((error) => {
  console.error(`outrider: the release failed: ${error.message}`);
  process.exitCode = 1;
});
