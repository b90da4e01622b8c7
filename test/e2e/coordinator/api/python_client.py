"""Calls a server with stubs that protoc has generated, and prints what it got."""

import json
import sys

import grpc
from outrider.v1 import generate_pb2 as messages
from outrider.v1.generate_pb2_grpc import GenerateServiceStub

address, authority, key = sys.argv[1:]
with open(authority, "rb") as file:
    stub = GenerateServiceStub(grpc.secure_channel(address, grpc.ssl_channel_credentials(file.read())))
metadata = [("authorization", f"Bearer {key}")]
request = messages.GenerateRequest(
    prompt="the fox", max_tokens=12, seed=-7, n=2, logprobs=1, logit_bias={5: 4.5}, stop=["never"], ignore_eos=True
)


def tokens_of(responses):
    return [[token for r in responses if r.choice == choice for token in r.tokens] for choice in range(2)]


def code_of(call):
    try:
        call()
    except grpc.RpcError as error:
        return error.code().name
    return "OK"


streamed = list(stub.Generate(request, metadata=metadata))
request_id = stub.Submit(messages.SubmitRequest(request=request), metadata=metadata).request_id
resumed = stub.Resume(messages.ResumeRequest(request_id=request_id, offsets=[4]), metadata=metadata)
result = {
    "model": stub.DescribeModel(messages.DescribeModelRequest(), metadata=metadata).model,
    "streamed": tokens_of(streamed),
    "logprob": next(r.logprobs[0].logprob for r in streamed if r.choice == 0),
    "resumed": tokens_of([r.response for r in resumed]),
    "state": messages.RequestState.Name(
        stub.GetStatus(messages.GetStatusRequest(request_id=request_id), metadata=metadata).state
    ),
    "empty": code_of(lambda: list(stub.Generate(messages.GenerateRequest(), metadata=metadata))),
    "keyless": code_of(lambda: list(stub.Generate(request))),
}
print(json.dumps(result))
