"""Extracts a typed record and runs a tool loop through OpenAI's Python client. It prints what it got, by each way."""

import json
import sys
from typing import Literal

import openai
import pydantic

url, model, extraction, question, result = json.load(sys.stdin)
client = openai.OpenAI(base_url=f"{url}/v1", api_key="unused", max_retries=0)
shared = {"model": model, "temperature": 0}


class Person(pydantic.BaseModel):
    name: str
    age: int


class Weather(pydantic.BaseModel):
    """Get the current weather in a city."""

    city: Literal["Paris", "Oslo"]


def chat(streamed, **request):
    if not streamed:
        return client.chat.completions.parse(**shared, **request).choices[0].message
    with client.chat.completions.stream(**shared, **request) as stream:
        return stream.get_final_completion().choices[0].message


def respond(streamed, **request):
    if not streamed:
        return client.responses.parse(**shared, **request)
    with client.responses.stream(**shared, **request) as stream:
        return stream.get_final_response()


TOOLS = [openai.pydantic_function_tool(Weather, name="get_weather")]


def by_chat(streamed):
    person = chat(streamed, messages=[{"role": "user", "content": extraction}], response_format=Person).parsed
    messages = [{"role": "user", "content": question}]
    asked = chat(streamed, messages=messages, tools=TOOLS, tool_choice="required", parallel_tool_calls=False)
    [call] = asked.tool_calls
    messages += [asked, {"role": "tool", "tool_call_id": call.id, "content": result}]
    answer = chat(streamed, messages=messages, tools=TOOLS, tool_choice="none", max_tokens=60)
    return {"person": person.model_dump(), "city": call.function.parsed_arguments.city, "answer": answer.content}


def by_responses(streamed):
    person = respond(streamed, input=extraction, text_format=Person).output_parsed
    items = [{"role": "user", "content": question}]
    [call] = respond(streamed, input=items, tools=TOOLS, tool_choice="required", parallel_tool_calls=False).output
    items += [call, {"type": "function_call_output", "call_id": call.call_id, "output": result}]
    answer = respond(streamed, input=items, tools=TOOLS, tool_choice="none", max_output_tokens=60)
    return {"person": person.model_dump(), "city": call.parsed_arguments.city, "answer": answer.output_text}


print(json.dumps([way(streamed) for way in (by_chat, by_responses) for streamed in (False, True)]))
