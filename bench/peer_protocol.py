"""What `outrider bench` says to a peer: one line of JSON a request, and one line back."""

import argparse
import json
import resource
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np
import numpy.typing as npt


@dataclass
class Settings:
    folder: Path
    precision: str
    threads: int
    context: int
    sequences: int
    cache: Path
    mode: str
    assistant: str | None


@dataclass
class Task:
    """Exactly `count` tokens, sampled from the whole vocabulary."""

    prompt: list[int]
    count: int
    temperature: float
    seed: int


@dataclass
class Run:
    """Times are from time.perf_counter(). `rounds` counts the target's passes after the first token."""

    tokens: list[int]
    rounds: int
    start: float
    first: float
    last: float


class Peer(Protocol):
    def generate(self, tasks: list[Task]) -> list[Run]:
        """They all start now, and have the same count."""

    def logits(self, tokens: list[int], count: int) -> npt.NDArray[np.float32]:
        """The logits after each of the last `count` tokens."""


def read_settings() -> Settings:
    parser = argparse.ArgumentParser()
    kinds = {"folder": Path, "precision": str, "threads": int, "context": int, "sequences": int, "cache": Path}
    for name, kind in kinds.items():
        parser.add_argument(f"--{name}", type=kind, required=True)
    parser.add_argument("--mode", default="plain")
    parser.add_argument("--assistant")
    return Settings(**vars(parser.parse_args()))


def serve(peer: Peer) -> None:
    for line in sys.stdin:
        request = json.loads(line)
        answer: dict[str, object] = {}
        if "file" in request:
            peer.logits(request["tokens"], request["count"]).tofile(request["file"])
        else:
            answer["runs"] = [
                {
                    "tokens": run.tokens,
                    "rounds": run.rounds,
                    "firstTokenMs": 1000 * (run.first - run.start),
                    "decodeMs": 1000 * (run.last - run.first),
                }
                for run in peer.generate([Task(**task) for task in request["tasks"]])
            ]
        unit = 1 if sys.platform == "darwin" else 1024
        answer["peakMemoryBytes"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
        print(json.dumps(answer), flush=True)
