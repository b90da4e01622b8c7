// Debian's Node.js for arm64 and its libraries, unpacked into a folder for qemu. Nothing is installed on the machine.
import { execFile } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';
import { promisify } from 'node:util';
import { scratch } from './checkpoints.js';
import { ROOT } from './processes.js';

/** The first release of Debian that has Node.js 20. */
const SOURCE = 'deb [arch=arm64] http://deb.debian.org/debian trixie main\n';

const run = promisify(execFile);

export async function armRoot() {
  const root = path.join(ROOT, 'node_modules', '.cache', 'arm-root');
  if (fs.existsSync(path.join(root, 'lib'))) return root;
  const state = scratch();
  for (const folder of ['lists', 'archives']) fs.mkdirSync(path.join(state, folder, 'partial'), { recursive: true });
  fs.writeFileSync(path.join(state, 'status'), '');
  fs.writeFileSync(path.join(state, 'sources.list'), SOURCE);
  const options = Object.entries({
    'APT::Architecture': 'arm64',
    'APT::Architectures': 'arm64',
    'Dir::Etc::SourceList': path.join(state, 'sources.list'),
    'Dir::Etc::SourceParts': '-',
    'Dir::State::Lists': path.join(state, 'lists'),
    'Dir::State::Status': path.join(state, 'status'),
    'Dir::Cache': state,
  }).flatMap(([name, value]) => ['-o', `${name}=${value}`]);
  await run('apt-get', [...options, 'update']);
  await run('apt-get', [...options, 'install', '--yes', '--download-only', '--no-install-recommends', 'nodejs']);
  fs.mkdirSync(root, { recursive: true });
  const archives = path.join(state, 'archives');
  for (const name of fs.readdirSync(archives).filter((file) => file.endsWith('.deb')))
    await run('dpkg-deb', ['--extract', path.join(archives, name), root]);
  fs.symlinkSync(path.join('usr', 'lib'), path.join(root, 'lib'));
  return root;
}
