// ONNX graphs are cached beside their weights. Each is named for its content, so a stale one is never read.
import fs from 'node:fs';
import path from 'node:path';
import { MOVE_CACHE } from '../disk.js';
import { digest, writeAtomically } from '../files.js';

const nameOf = (graph: Uint8Array): string => `graph-${digest(graph)}.onnx`;

/** Saves a graph unless it is there already, and returns its file. */
export function saveGraph(folder: string, graph: Uint8Array): string {
  const file = path.join(folder, nameOf(graph));
  if (!fs.existsSync(file) || !fs.readFileSync(file).equals(graph)) writeAtomically(file, graph, MOVE_CACHE);
  return file;
}

/** The graph files in a folder whose content no longer matches their name. */
export function damagedGraphs(folder: string): string[] {
  return fs
    .readdirSync(folder)
    .filter((name) => /^graph-\w+\.onnx$/.test(name))
    .map((name) => path.join(folder, name))
    .filter((file) => fs.existsSync(file) && nameOf(fs.readFileSync(file)) !== path.basename(file));
}
