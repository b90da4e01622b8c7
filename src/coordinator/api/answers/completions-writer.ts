// Writes an answer as OpenAI's completions and chat completions do.
import { stringifyWithSeeds } from '../../../options/seed.js';
import type { CompletionDelta } from '../../../requests/completion/completion-builder.js';
import type { AnswerWriter, DeltaSource } from './answer-writer.js';
import { asOutriderError, openAiError } from './errors.js';
import type { EventSettings } from './event-stream.js';
import type { OpenAiResponse } from './openai-response.js';
import { wholeAnswer } from './whole-answer.js';

const event = (data: object, id?: string) => `data: ${stringifyWithSeeds(data)}\n${id ? `id: ${id}\n` : ''}\n`;

export class CompletionsWriter implements AnswerWriter {
  constructor(
    private readonly response: OpenAiResponse,
    private readonly settings: EventSettings,
  ) {}

  whole(read: DeltaSource): Promise<string | AsyncIterable<string>> {
    return wholeAnswer(this.response, read);
  }

  async *events(deltas: AsyncIterable<CompletionDelta>): AsyncGenerator<string> {
    const { response } = this;
    const { includeUsage, withIds } = this.settings;
    const chunkEvent = (chunk: object) =>
      event({ ...chunk, ...(includeUsage && { usage: null }) }, withIds ? response.position : undefined);
    for await (const delta of deltas) {
      const opening = response.opening(delta);
      if (opening) yield chunkEvent(opening);
      yield chunkEvent(response.chunk(delta));
    }
    if (includeUsage) yield event(response.usageChunk());
    yield 'data: [DONE]\n\n';
  }

  errorEvent(error: unknown): string {
    return event(openAiError(asOutriderError(error)).body);
  }
}
