// Loads the bundles that quick-build.ts writes, and keeps the code that V8 compiles for them for the next process.
const fs = require('node:fs');
const path = require('node:path');
const v8 = require('node:v8');
const vm = require('node:vm');
const { threadId } = require('node:worker_threads');

/** V8 compiles a function when it is first called, so the code is saved several times, as the process gets further. */
const SAVE_AFTER_MS = [1000, 4000, 12_000];

const modules = new Map();
/** The scripts that this process found no code for, by the file that their code goes in. */
const uncached = new Map();

// A script that comes from the cache cannot use import(), which drafter modules are loaded with.
globalThis.importFile = (url) => import(url);

function save() {
  for (const [cacheFile, script] of uncached) {
    const code = script.createCachedData();
    if (code.length <= (fs.statSync(cacheFile, { throwIfNoEntry: false })?.size ?? 0)) continue;
    const partial = `${cacheFile}.${process.pid}.${threadId}`;
    fs.writeFileSync(partial, code);
    fs.renameSync(partial, cacheFile);
  }
}
for (const ms of SAVE_AFTER_MS) setTimeout(save, ms).unref();
process.on('exit', save);

function load(file) {
  if (modules.has(file)) return modules.get(file).exports;
  // The tag changes with V8's flags, which differ between a worker and a coordinator.
  const cacheFile = `${file}.${v8.cachedDataVersionTag()}`;
  const cachedData = fs.existsSync(cacheFile) ? fs.readFileSync(cacheFile) : undefined;
  const source = `(function (exports, require, module) {${fs.readFileSync(file, 'utf8')}\n})`;
  const script = new vm.Script(source, { filename: file, cachedData });
  if (!cachedData) uncached.set(cacheFile, script);
  const loaded = { exports: {} };
  modules.set(file, loaded);
  const requireBeside = (id) => (id.startsWith('.') ? load(path.resolve(path.dirname(file), id)) : require(id));
  script.runInThisContext()(loaded.exports, requireBeside, loaded);
  return loaded.exports;
}

module.exports = load;
