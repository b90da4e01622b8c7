// Imports point down this list only, and folders on one line never import each other.
const layers = [
  ['cli', 'bench', 'training'],
  ['coordinator', 'draft-worker', 'target-worker', 'shard', 'client'],
  ['drafting'],
  ['services'],
  ['runtime'],
  ['model'],
  ['decoding'],
  ['proto', 'page'],
];

const inAny = (folders) => `^src/(${folders.join('|')})/`;

const layering = layers.flatMap((layer, index) =>
  layer.map((folder) => {
    // The command line runs the benchmark and the training.
    const beside = layer.filter((other) => other !== folder && folder !== 'cli');
    const forbidden = [...layers.slice(0, index).flat(), ...beside];
    return { name: `${folder}-imports-down`, from: { path: inAny([folder]) }, to: { path: inAny(forbidden) } };
  }),
);

const rules = [
  ...layering,
  { name: 'no-unlisted-folder', from: { path: '^src/.+/', pathNot: inAny(layers.flat()) }, to: {} },
  { name: 'no-cycles', from: {}, to: { circular: true, viaOnly: { dependencyTypesNot: ['type-only'] } } },
  { name: 'decoding-is-pure', from: { path: '^src/decoding/' }, to: { pathNot: '^src/decoding/' } },
  { name: 'page-stands-alone', from: { path: '^src/page/' }, to: { pathNot: '^src/page/' } },
  { name: 'one-runtime-importer', from: { pathNot: '^src/runtime/onnx/binding' }, to: { path: 'onnxruntime' } },
  { name: 'native-knows-no-onnx', from: { path: '^src/runtime/native/' }, to: { path: '^src/runtime/onnx/' } },
  { name: 'onnx-knows-no-native', from: { path: '^src/runtime/onnx/' }, to: { path: '^src/runtime/native/' } },
  {
    name: 'engines-stay-behind-their-interface',
    // These choose an engine, list devices, turn telemetry off, convert for the trainer, and measure the memory.
    from: {
      pathNot:
        '^src/(runtime/(native/|onnx/|engines)|cli/devices|services/engine-thread|training/train|bench/pass-costs)',
    },
    to: { path: '^src/runtime/(native|onnx)/' },
  },
  { name: 'no-dev-dependencies', from: {}, to: { dependencyTypes: ['npm-dev', 'npm-no-pkg'] } },
];

module.exports = {
  forbidden: rules.map((rule) => ({ ...rule, severity: 'error' })),
  options: { doNotFollow: { path: 'node_modules' }, tsPreCompilationDeps: true },
};
