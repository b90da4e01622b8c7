// The entry point of a grammar thread. It compiles grammars for one vocabulary, and keeps each text's place in its own.
import { parentPort, workerData } from 'node:worker_threads';
import { failureOf, invalid, OutriderError } from '../../errors.js';
import { bytesToByteLevel } from '../../model/text/token-bytes.js';
import { Tokenizer } from '../../model/text/tokenizer.js';
import { GrammarLibrary, type LibraryObject } from './library.js';
import { PathMatcher } from './path-matcher.js';
import type { GrammarCommand, GrammarReply, GrammarThreadData, Question } from './thread-messages.js';
import { Utf8Masks } from './utf8-masks.js';

const { folder, answers, answerCount } = workerData as GrammarThreadData;
const tokenizer = new Tokenizer({ name: folder, folder });
const library = new GrammarLibrary();
const { TokenizerInfo, GrammarCompiler, GrammarMatcher } = library.exports;

// The library never allows a token with no text.
const { size } = tokenizer;
const bytes = Array.from({ length: size }, (_, token) =>
  tokenizer.isText(token) ? tokenizer.bytesOf(token) : Buffer.of(),
);
const vocabulary = [...bytes.map(bytesToByteLevel), 'end'];
const utf8 = new Utf8Masks(bytes);
const tokenizerInfo = await TokenizerInfo.createTokenizerInfo(vocabulary, 'byte_level', false, size + 1, [size]);
const compiler = await GrammarCompiler.createGrammarCompiler(tokenizerInfo, false);

const grammars = new Map<string, LibraryObject>();
const matchers = new Map<number, PathMatcher>();

async function compile(key: string, text: string): Promise<number> {
  const start = performance.now();
  const grammar = await library.parse(text);
  grammars.get(key)?.dispose();
  grammars.set(key, await compiler.compileGrammar(grammar));
  grammar.dispose();
  return performance.now() - start;
}

async function answer(matcher: PathMatcher, committed: readonly number[], { kind, paths }: Question): Promise<unknown> {
  if (!matcher.commit(committed)) throw invalid('the text so far does not follow the grammar');
  const results: unknown[] = [];
  for (const path of paths) {
    if (kind === 'mask') results.push(await matcher.maskAfter(path));
    else results.push(kind === 'legal' ? matcher.moveTo(path) : matcher.forcedAfter(path));
  }
  return results;
}

function replyOf(work: Promise<unknown>): Promise<GrammarReply<unknown>> {
  return work.then(
    (value) => ({ value }),
    (error) => {
      const isFatal = !(error instanceof OutriderError);
      return { failure: failureOf(isFatal ? library.fault(error) : error), isFatal };
    },
  );
}

// The library's promises never wait for I/O, so each command ends before the next one starts.
parentPort!.on('message', async (command: GrammarCommand) => {
  if (command.type === 'ask') {
    answers.postMessage(await replyOf(answer(matchers.get(command.matcher)!, command.committed, command.question)));
    Atomics.add(answerCount, 0, 1);
    Atomics.notify(answerCount, 0);
  } else if (command.type === 'compile') {
    parentPort!.postMessage(await replyOf(compile(command.key, command.grammar)));
  } else if (command.type === 'open') {
    const matcher = await GrammarMatcher.createGrammarMatcher(grammars.get(command.key)!);
    matchers.set(command.matcher, new PathMatcher(matcher, tokenizer, utf8, command.endTokens));
  } else if (command.type === 'close') {
    matchers.get(command.matcher)?.dispose();
    matchers.delete(command.matcher);
  } else {
    grammars.get(command.key)?.dispose();
    grammars.delete(command.key);
  }
});
parentPort!.postMessage({ value: 0 } satisfies GrammarReply<number>);
