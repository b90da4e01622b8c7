// The real target loop and drafting loop, joined in memory in place of gRPC.
import { setTimeout as sleep } from 'node:timers/promises';
import { NEUTRAL_SAMPLING, sample } from '../../src/decoding/sampler.js';
import { DraftLoop } from '../../src/drafting/loop/draft-loop.js';
import { TargetLoop } from '../../src/target-worker/loop/target-loop.js';

export const targetOf = (runner) => ({ runner, addOns: runner.addOns ?? { encoders: [] } });

export function sequenceOf(prompt, count, sampling = {}, id = 'a') {
  const settled = { ...NEUTRAL_SAMPLING, ...sampling };
  return {
    id,
    attempt: 1,
    tokens: prompt,
    promptLength: prompt.length,
    maxLength: prompt.length + count,
    sampling: settled,
  };
}

export function searchOf(prompt, width, count, { endTokens = [], seed = 0, ...settings } = {}) {
  const beamSearch = { width, relaxed: false, catalogue: Buffer.of(), ...settings };
  return { ...sequenceOf(prompt, count, { endTokens, seed }, `${prompt} ${width} ${seed}`), beamSearch };
}

/** The oracle: one token a pass, with no engine, tree or batch. */
export async function decodePlainly(model, { tokens: prompt, promptLength, maxLength, sampling }) {
  const tokens = [...prompt];
  const cache = model.newSequence();
  do {
    const { logits } = await model.pass([cache.append(tokens.slice(cache.length), 1).takeInput()]);
    tokens.push(sample(logits[0][0], sampling, { tokens, promptLength, path: [] }));
  } while (tokens.length < maxLength && !sampling.endTokens.includes(tokens.at(-1)));
  cache.free();
  return tokens.slice(prompt.length);
}

/** A drafter from a function of the sequence and the path. */
export function drafterFrom(guess, extras = {}) {
  const expand = async (expansions) =>
    expansions.map(({ sequence, paths }) => paths.map((path) => guess(sequence, path)));
  return { name: 'test', expand, ...extras };
}

/** One that knows the answer. `alter` may spoil the token at an index of it. */
export function oracleDrafter(answer, alter = (token, _index) => token, extras = {}) {
  return drafterFrom(({ tokens, promptLength }, path) => {
    const index = tokens.length + path.length - promptLength;
    return [{ token: alter(answer[index] ?? 1, index), chance: 0.95 }];
  }, extras);
}

/**
 * Runs jobs to their ends. `lag` says for how many turns to hold a message on the channel, and `passes` how many the
 * drafter has time for in a turn.
 */
export async function runJobs(runner, drafters, jobs, options = {}) {
  const { lag = () => 0, passes = () => Infinity, wait = 'WAIT_ALWAYS', limits, onTurn, overlap, onFlush } = options;
  let lastDown;
  const results = jobs.map(() => ({ steps: [], down: [], up: [], finishReason: undefined }));
  const wire = [];
  let turn = 0;
  const post = ({ message }, deliver) =>
    wire.push({ message, deliver, due: Math.max(wire.at(-1)?.due ?? 0, turn + lag()) });
  const target = new TargetLoop(
    targetOf(runner),
    (output) => {
      if (output.failure) throw new Error(output.failure.message);
      if (output.type === 'exchange') {
        results[output.message.handle].down.push(output.message);
        lastDown = output.message;
        post(output, () => loop.receive(output));
        return;
      }
      results[output.call].steps.push(...output.response.steps);
      if (output.response.finishReason !== 'FINISH_REASON_UNSPECIFIED')
        results[output.call].finishReason = output.response.finishReason;
      results[output.call].search = output.response.search;
      results[output.call].cachedTokens = output.response.cachedTokens;
    },
    limits,
    { flush: () => onFlush?.(lastDown), recorder: options.timeline },
  );
  const loop = new DraftLoop(
    drafters,
    (output) => {
      if (output.failure) results[output.handle].failure = output.failure;
      if (output.type !== 'exchange') return;
      results[output.message.handle].up.push(output.message);
      post(output, () => target.receive({ ...output, stream: 0 }));
    },
    overlap,
    { flush() {}, recorder: options.drafts },
    options.grammars,
  );
  jobs.forEach(({ sequence, logprobs, drafter = 'auto', treePolicy = 'auto', treeSize, candidates }, call) => {
    target.receive({
      type: 'decode',
      call,
      request: { sequence, logprobs, wait: drafters.length > 0 ? wait : 'WAIT_NEVER' },
    });
    if (drafters.length > 0)
      loop.receive({
        type: 'draft',
        handle: call,
        request: { sequence, drafter, treePolicy, treeSize, candidates },
      });
  });
  const deliver = (may = () => true) => {
    while (wire[0]?.due <= turn && may(wire[0])) wire.shift().deliver();
  };
  const draft = async () => {
    for (let left = passes(); left > 0 && (await loop.step()) === 0; left--);
  };
  for (; wire.length > 0 || results.some(({ finishReason }) => !finishReason); turn++) {
    if (turn > 50_000) throw new Error('the engines are stuck');
    deliver();
    const idleMs = await target.step();
    // The target's only wait with an end is for a grammar to be compiled.
    if (idleMs > 0 && idleMs < Infinity && jobs.some(({ sequence }) => sequence.grammar)) await sleep(idleMs);
    onTurn?.(target);
    // The drafter works on what it heard during the pass, before the verdict reaches it.
    if (overlap) {
      deliver(({ message }) => !message.verdict && !message.closed);
      await draft();
    }
    deliver();
    if (!overlap) await draft();
  }
  const kept = limits?.prefixCache ? 0 : runner.model.caches.bytes;
  if (target.status().sequences + loop.status().sequences + kept > 0) throw new Error('a sequence was not freed');
  return results.map((result) => {
    const total = (field) => result.steps.reduce((sum, step) => sum + step[field], 0);
    const tokens = result.steps.flatMap((step) => step.tokens);
    return { ...result, tokens, drafted: total('drafted'), accepted: total('accepted') };
  });
}
