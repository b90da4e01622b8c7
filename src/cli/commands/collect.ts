import { invalid } from '../../errors.js';
import { defineCommand, jsonOption } from '../command.js';
import { SERVER_OPTIONS, withClient } from '../connection.js';
import { toJson } from '../outcome-text.js';

export const collect = defineCommand({
  name: 'collect',
  title: 'outrider collect',
  summary: 'Wait for a request that was left with a server, and print it',
  argument: ['id', "The request's id, which generate --detach printed"],
  examples: [['Print the request whose id generate --detach gave', 'outrider collect "$ID" --server 127.0.0.1:50051']],
  options: { ...SERVER_OPTIONS, ...jsonOption('Print one line of JSON for each completion') },
  async run({ server, json, ...options }, { argument: id }) {
    if (id === undefined || server === undefined) throw invalid("collect needs a request's id, and --server");
    await withClient({ ...options, server }, async (client) => {
      for (const completion of await client.collect(id))
        console.log(json ? toJson(completion, completion.logprobs.length > 0) : completion.text);
    });
  },
});
