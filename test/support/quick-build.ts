// The tests start the command some hundreds of times, and nearly all of a start-up goes to finding and compiling about
// a thousand modules. So they run a copy of dist/ that is bundled, and whose compiled code is cached, which halves that
// cost. The tests of `npm start` and of the package run dist/ itself, and so does every test in the thorough tier.
import fs from 'node:fs';
import path from 'node:path';
import { pathToFileURL } from 'node:url';
import { build } from 'rolldown';
import { THOROUGH } from './tiers.js';

const ROOT = path.join(import.meta.dirname, '..', '..');
const DIST = path.join(ROOT, 'dist');
const CODE_CACHE = path.join(import.meta.dirname, 'code-cache.cjs');

/** Every process and thread starts from a file whose name ends like this. */
const isEntry = (file) => file.endsWith('main.js') && !file.startsWith(`page${path.sep}`);

/** V8's code cache is open only to scripts, so this rewrites what a script cannot do. */
function asScript(code, file, copy) {
  const name = path.relative(DIST, file);
  if (name.startsWith('..')) return code.replace(/\b__dirname\b/g, JSON.stringify(path.dirname(file)));
  // A module that names an entry must find the copy's. Any other file that it names is in the checkout.
  const url = pathToFileURL(/main\.js['`]/.test(code) ? path.join(copy, name) : file);
  const script = code
    .replace(/^#!.*/, '')
    .replaceAll('import.meta.url', JSON.stringify(url))
    .replace(/\bawait import\((?!')/g, 'await globalThis.importFile(');
  // Entries use top-level await.
  return isEntry(name) ? script.replace(/^(.*^import [^\n]*;)(.*)$/ms, '$1\n(async () => {$2\n})();') : script;
}

/** Vitest's global set-up. It tells the tests where the copy's command is through OUTRIDER_TEST_COMMAND. */
export default async function setup() {
  if (THOROUGH || !fs.existsSync(DIST)) return;
  // Under node_modules, the copy finds the packages that are left out of it.
  const cache = path.join(ROOT, 'node_modules', '.cache');
  fs.mkdirSync(cache, { recursive: true });
  const home = fs.mkdtempSync(path.join(cache, 'quick-build-'));
  const copy = path.join(home, 'dist');
  const entries = fs.readdirSync(DIST, { recursive: true, encoding: 'utf8' }).filter(isEntry);
  await build({
    input: Object.fromEntries(entries.map((entry, index) => [`entry-${index}`, path.join(DIST, entry)])),
    platform: 'node',
    external: /^(onnxruntime|msgpackr-extract)/,
    plugins: [{ name: 'as-script', transform: (code, file) => asScript(code, file, copy) }],
    output: { format: 'cjs', dir: home, dynamicImportInCjs: false, comments: false },
  });
  fs.writeFileSync(path.join(home, 'package.json'), '{ "type": "commonjs" }');
  for (const [index, entry] of entries.entries()) {
    const bundle = path.join(home, `entry-${index}.js`);
    fs.mkdirSync(path.dirname(path.join(copy, entry)), { recursive: true });
    fs.writeFileSync(path.join(copy, entry), `require(${JSON.stringify(CODE_CACHE)})(${JSON.stringify(bundle)});`);
  }
  process.env.OUTRIDER_TEST_COMMAND = path.join(copy, 'cli', 'main.js');
  return () => fs.rmSync(home, { recursive: true, force: true, maxRetries: 3 });
}
