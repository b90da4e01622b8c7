// Loads the bundles that quick-build.ts writes, and keeps the code that V8 compiles for them for the next process.
const fs = require('node:fs');
const path = require('node:path');
const v8 = require('node:v8');
const vm = require('node:vm');
const { threadId } = require('node:worker_threads');

/** V8 compiles a function when it is first called, so the code is saved only once start-up has had time to end. */
const SAVE_AFTER_MS = 1000;

const modules = new Map();
const unsaved = new Map();

// A script that comes from the cache cannot use import(), which drafter modules are loaded with.
globalThis.importFile = (url) => import(url);

function save() {
  for (const [cacheFile, script] of unsaved) {
    if (fs.existsSync(cacheFile)) continue;
    const partial = `${cacheFile}.${process.pid}.${threadId}`;
    fs.writeFileSync(partial, script.createCachedData());
    fs.renameSync(partial, cacheFile);
  }
  unsaved.clear();
}
process.on('exit', save);

function load(file) {
  if (modules.has(file)) return modules.get(file).exports;
  // The tag changes with V8's flags, which differ between a worker and a coordinator.
  const cacheFile = `${file}.${v8.cachedDataVersionTag()}`;
  const cachedData = fs.existsSync(cacheFile) ? fs.readFileSync(cacheFile) : undefined;
  const source = `(function (exports, require, module) {${fs.readFileSync(file, 'utf8')}\n})`;
  const script = new vm.Script(source, { filename: file, cachedData });
  if (!cachedData) {
    if (unsaved.size === 0) setTimeout(save, SAVE_AFTER_MS).unref();
    unsaved.set(cacheFile, script);
  }
  const loaded = { exports: {} };
  modules.set(file, loaded);
  const requireBeside = (id) => (id.startsWith('.') ? load(path.resolve(path.dirname(file), id)) : require(id));
  script.runInThisContext()(loaded.exports, requireBeside, loaded);
  return loaded.exports;
}

module.exports = load;
