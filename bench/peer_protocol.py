"""What `outrider bench` says to a peer: one line of JSON a request, and one line back."""

import argparse
import json
import resource
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

import numpy as np
import numpy.typing as npt


@dataclass
class Settings:
    folder: Path
    gguf: Path | None
    precision: str
    threads: int
    context: int
    sequences: int
    cache: Path
    mode: str
    assistant: Path | None
    assistant_cache: Path | None
    trial: list[int]


@dataclass
class Task:
    """`count` tokens, sampled from the whole vocabulary, or fewer if one of the end tokens comes."""

    prompt: list[int]
    count: int
    temperature: float
    seed: int
    end_tokens: list[int] = field(default_factory=list)


@dataclass
class Run:
    """Times are from time.perf_counter(). `rounds` counts the target's passes after the first token."""

    tokens: list[int]
    rounds: int
    start: float
    first: float
    last: float


class Peer(Protocol):
    #: The settings that it has chosen for itself, in a few words; empty if it has none to choose.
    tuning: str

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
    parser.add_argument("--gguf", type=Path)
    parser.add_argument("--assistant", type=Path)
    parser.add_argument("--assistant-cache", type=Path)
    parser.add_argument("--trial", type=lambda ids: [int(token) for token in ids.split(",")], default=[])
    return Settings(**vars(parser.parse_args()))


def serve(peer: Peer) -> None:
    for line in sys.stdin:
        request = json.loads(line)
        answer: dict[str, object] = {"tuning": peer.tuning}
        if "file" in request:
            peer.logits(request["tokens"], request["count"]).tofile(request["file"])
        else:
            tasks = [Task(end_tokens=task.pop("endTokens", []), **task) for task in request["tasks"]]
            answer["runs"] = [
                {
                    "tokens": [token for token in run.tokens if token not in task.end_tokens],
                    "rounds": run.rounds,
                    "firstTokenMs": 1000 * (run.first - run.start),
                    "decodeMs": 1000 * (run.last - run.first),
                }
                for task, run in zip(tasks, peer.generate(tasks), strict=True)
            ]
        unit = 1 if sys.platform == "darwin" else 1024
        answer["peakMemoryBytes"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
        print(json.dumps(answer), flush=True)
