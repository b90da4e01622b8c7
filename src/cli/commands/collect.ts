import { invalid } from '../../errors.js';
import { option, toggle } from '../../options/option.js';
import { defineCommand } from '../command.js';
import { SERVER_OPTIONS, withClient } from '../connection.js';
import { toJson } from '../outcome-text.js';

export const collect = defineCommand({
  name: 'collect',
  title: 'outrider collect',
  summary: 'Wait for a request that was left with a server, and print it',
  argument: ['id', 'What generate --detach printed'],
  options: { ...SERVER_OPTIONS, json: option(toggle, 'Print one line of JSON for each completion', false) },
  async run({ server, json, ...options }, { argument: id }) {
    if (id === undefined || server === undefined) throw invalid("collect needs a request's id, and --server");
    await withClient({ ...options, server }, async (client) => {
      for (const completion of await client.collect(id))
        console.log(json ? toJson(completion, completion.logprobs.length > 0) : completion.text);
    });
  },
});
