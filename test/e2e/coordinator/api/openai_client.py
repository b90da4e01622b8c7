"""Streams through OpenAI's Python client, and prints what it got. Its input is a server's URL and two requests."""

import json
import sys

from openai import OpenAI
from openai._streaming import Stream

url, completion, chat = json.load(sys.stdin)
client = OpenAI(base_url=f"{url}/v1", api_key="unused", max_retries=0)
own = {"extra_body": {"ignore_eos": True}}


def text_of(chunks):
    return "".join(choice["text"] for chunk in chunks for choice in chunk["choices"])


def as_dicts(stream):
    return [chunk.to_dict() for chunk in stream]


with_ids = {"extra_headers": {"Accept": "text/event-stream"}}
chunks = as_dicts(client.chat.completions.create(**chat, **own, stream=True, stream_options={"include_usage": True}))
detached = client.completions.create(**completion, extra_body={"ignore_eos": True, "background": True})
resumed = client.get(
    f"/requests/{detached.id}/result?stream=true", cast_to=object, stream=True, stream_cls=Stream[object]
)
with client.chat.completions.stream(**{**chat, "max_tokens": 3}, **own, n=2, logprobs=True) as helper:
    gathered = helper.until_done().current_completion_snapshot
result = {
    "logprobs": [len(choice.logprobs.content) for choice in gathered.choices],
    "resumed": text_of(resumed),
    "completion": text_of(as_dicts(client.completions.create(**completion, **own, stream=True))),
    "withIds": text_of(as_dicts(client.completions.create(**completion, **own, **with_ids, stream=True))),
    "chat": "".join(choice["delta"]["content"] for chunk in chunks for choice in chunk["choices"]),
    "tokens": chunks[-1]["usage"]["completion_tokens"],
    "seed": str(client.completions.create(**{**completion, "seed": 2**63 - 1}).choices[0].seed),
}
print(json.dumps(result))
