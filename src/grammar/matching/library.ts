// Loads XGrammar (https://github.com/mlc-ai/xgrammar), which is built to WebAssembly. Load it only on a thread that can be
// ended: its calls block, and cannot be interrupted.
import fs from 'node:fs';
import { createRequire } from 'node:module';
import { compileFunction } from 'node:vm';
import { invalid, messageOf, type OutriderError } from '../../errors.js';
import { withByteClasses } from './byte-classes.js';

/** The most memory that the library may take on one thread. */
const MAX_MEMORY_MB = 384;
const PAGE_BYTES = 65_536;

/** What lives in the library's memory until it is disposed of. */
export interface LibraryObject {
  dispose(): void;
}

export interface LibraryMatcher extends LibraryObject {
  acceptToken(token: number): boolean;
  rollBack(tokens: number): void;
  isTerminated(): boolean;
  /** Bit `token % 32` of word `token / 32` is set if that token may come next. */
  getNextTokenBitmask(): Promise<Int32Array>;
  /** The longest text that every way on starts with. */
  findJumpForwardString(): string;
}

export interface LibraryCompiler {
  compileGrammar(grammar: LibraryObject): Promise<LibraryObject>;
}

/** What we use of @mlc-ai/web-xgrammar, whose own declarations do not resolve under Node's module rules. */
interface LibraryExports {
  readonly Grammar: { fromEBNF(grammar: string): Promise<LibraryObject> };
  readonly TokenizerInfo: {
    createTokenizerInfo(
      vocabulary: string[],
      type: 'byte_level',
      addsSpace: false,
      size: number,
      ends: number[],
    ): Promise<object>;
  };
  readonly GrammarCompiler: { createGrammarCompiler(tokenizer: object, caches: false): Promise<LibraryCompiler> };
  readonly GrammarMatcher: { createGrammarMatcher(compiled: LibraryObject): Promise<LibraryMatcher> };
}

/** The part of WebAssembly's API that is used here. Node's own types leave it out. */
declare const WebAssembly: { Memory: { prototype: { buffer: ArrayBuffer; grow(pages: number): number } } };

/** The library's build has no setting for its memory, so this thread's `grow` is made to refuse more. */
function capMemory(onFull: () => void): void {
  const { prototype } = WebAssembly.Memory;
  const { grow } = prototype;
  prototype.grow = function (pages) {
    if (this.buffer.byteLength + pages * PAGE_BYTES <= MAX_MEMORY_MB * 1e6) return grow.call(this, pages);
    onFull();
    throw new RangeError('the memory is full');
  };
}

/** One instance of the library. It reports an error by aborting, after which the instance must not be used. */
export class GrammarLibrary {
  readonly exports = {} as LibraryExports;
  private lastFault = '';

  constructor() {
    capMemory(() => {
      this.lastFault = `it needs over ${MAX_MEMORY_MB} MB of memory, which is the limit`;
    });
    const keep = (line: string) => {
      this.lastFault = /^\[FATAL\] \S+ (.*)/s.exec(line)?.[1] ?? this.lastFault;
    };
    // The package is a CommonJS bundle that is marked as an ES module, so neither `import` nor `require` can load it.
    const require = createRequire(import.meta.url);
    const file = require.resolve('@mlc-ai/web-xgrammar');
    // Code that is compiled by hand cannot import, and the bundle does so once, for a module of Node's own.
    const source = fs.readFileSync(file, 'utf8').replace("await import('module')", "require('module')");
    const run = compileFunction(source, ['exports', 'module', 'require', '__filename', 'console'], { filename: file });
    run(this.exports, {}, require, file, { log: keep, warn: keep, error: keep });
  }

  parse(grammar: string): Promise<LibraryObject> {
    return this.exports.Grammar.fromEBNF(withByteClasses(grammar));
  }

  /** Says why a call has just failed. */
  fault(error: unknown): OutriderError {
    // The library runs out of stack with no message of its own.
    const cause = this.lastFault || `it may be too deeply nested or too large (${messageOf(error)})`;
    return invalid(`the grammar cannot be used: ${cause}`);
  }
}

let checker: GrammarLibrary | undefined;

/** Throws if the grammar's syntax is wrong. That needs no vocabulary, and is much quicker than compiling it. */
export async function checkGrammarSyntax(grammar: string): Promise<void> {
  checker ??= new GrammarLibrary();
  try {
    (await checker.parse(grammar)).dispose();
  } catch (error) {
    const fault = checker.fault(error);
    checker = undefined;
    throw fault;
  }
}
