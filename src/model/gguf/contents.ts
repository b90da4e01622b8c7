// Works out the contents of a GGUF model's view.
import { OutriderError } from '../../errors.js';
import { CONFIG } from '../checkpoint/layout.js';
import type { ViewContents } from '../checkpoint/views.js';
import { type Architecture, modulesOf } from '../families/architecture.js';
import { architectureOf } from '../families/index.js';
import { damaged, showValue } from '../files.js';
import { configOf, FACTOR_TENSORS } from './config.js';
import { GGML_TYPES } from './ggml-types.js';
import { GgufFile } from './gguf-file.js';
import { fileTypeOf, type GgufHeader, readHeader } from './header.js';
import { tokenizerFilesOf } from './tokenizer.js';

/** A tensor that we would not read means that the model computes something that we would leave out. */
function refuseUnread(name: string, names: readonly string[], model: Architecture): void {
  const { qkv, out, mlp } = model.bias;
  const biased = model.layers.flatMap((layer) =>
    [qkv ? layer.qkv : [], out ? layer.out : [], mlp ? [...layer.up, layer.down] : []].flat(),
  );
  const read = new Set([
    ...FACTOR_TENSORS,
    ...modulesOf(model).map((module) => `${module}.weight`),
    ...(model.norm === 'layer' ? modulesOf(model) : biased).map((module) => `${module}.bias`),
  ]);
  const unread = names.find((tensor) => !read.has(tensor));
  if (unread !== undefined)
    throw new OutriderError(
      'UNIMPLEMENTED',
      `${name} has the tensor ${showValue(unread)}, which its family does not use here`,
    );
}

/** `paths` are the model's one file, or the parts of a split set in order. */
export async function ggufContents(name: string, paths: readonly string[]): Promise<ViewContents> {
  const headers: GgufHeader[] = [];
  for (const file of paths) headers.push(await readHeader(file));
  const { metadata } = headers[0]!;
  const parts = Number(metadata['split.count'] || 1);
  if (parts !== paths.length)
    throw damaged(
      name,
      `it is one of ${parts} parts, which must keep names that end as -00001-of-${String(parts).padStart(5, '0')}.gguf does`,
    );
  const tensors = headers.flatMap((header) => header.tensors);
  const opened = paths.map((file, index) => new GgufFile(file, headers[index]!.tensors));
  try {
    const config = configOf(name, metadata, (tensor) => opened.find((file) => file.has(tensor))?.tensor(tensor));
    refuseUnread(
      name,
      tensors.map((tensor) => tensor.name),
      architectureOf(name, config),
    );
    const files = Object.entries({ [CONFIG]: config, ...tokenizerFilesOf(name, metadata) });
    return {
      files: Object.fromEntries(files.map(([file, fields]) => [file, JSON.stringify(fields)])),
      gguf: {
        fileType: fileTypeOf({ metadata, tensors }),
        isQuantised: tensors.some(({ type }) => GGML_TYPES[type].values > 1),
        tensors: headers.map((header) => header.tensors),
      },
    };
  } finally {
    for (const file of opened) file.close();
  }
}
