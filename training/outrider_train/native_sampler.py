"""Has the host write the texts on its native engine, and reads what the target computed for them from a file."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from .host import Host
from .job import Job
from .sampling import MAX_TEXTS_AT_ONCE, TEMPERATURE, Sampler, Written
from .student import Student
from .target import Target, Trace

TILE_ROWS = 8
"""The kernels multiply this many rows at a time."""
CACHE_BYTES = 1e9
TRACE_BYTES = 64e6
"""A trace has as many texts as fit in this, and at least one."""


def read_trace(file: Path, target: Target, tokens: Tensor, states: list[int], has_cache: bool) -> Trace:
    """
    Reads what `TextWriter.saveTrace` in src/training/text-writer.ts wrote. The last of `states` must be the layer
    count, which stands for the state before the final norm.
    """
    model, (texts, length) = target.model, tokens.shape
    values = torch.from_numpy(np.fromfile(file, np.float32)).view(texts, -1).to(target.device)
    layers = model.layers if has_cache else 0
    cache, hidden = values.tensor_split([2 * layers * length * model.kv_width], 1)
    cache = cache.view(texts, layers, 2, length, model.kv_heads, model.head_size).permute(1, 2, 0, 4, 3, 5)
    by_layer = dict(zip(states, hidden.view(texts, -1, length, model.hidden_size).unbind(1), strict=True))
    return Trace(tokens.to(target.device), cache, by_layer, target.final_norm(by_layer[model.layers]))


class NativeSampler(Sampler):
    def __init__(self, student: Student, job: Job, host: Host) -> None:
        model, length = job.architecture, job.text_length
        super().__init__(student.target, length, sorted({*student.states, model.layers}))
        self.name = f"native {job.precision}"
        self.host, self.file, self.has_cache = host, Path(job.work) / "trace.bin", student.reads_cache
        cache_values, state_values = 2 * model.layers * model.kv_width, len(self.states) * model.hidden_size
        # Beside quantised weights, the engine keeps its keys and values in 16 bits.
        text_bytes = length * ((2 if job.precision.startswith("q") else 4) * cache_values + 4 * state_values)
        tiles = max(1, int(CACHE_BYTES // (TILE_ROWS * text_bytes)))
        self.texts_at_once = min(MAX_TEXTS_AT_ONCE, TILE_ROWS * tiles)
        self.texts_a_trace = max(1, int(TRACE_BYTES // (4 * length * (self.has_cache * cache_values + state_values))))

    def continue_texts(self, openings: list[list[int]], cool_from: Tensor, preamble: Tensor) -> Written:
        self.host.set_up("load", states=self.states, sequences=self.texts_at_once)
        reply = self.host.ask(
            "write",
            openings=openings,
            preamble=preamble.tolist(),
            length=self.length,
            coolFrom=cool_from.tolist(),
            temperature=TEMPERATURE,
            seed=int(torch.randint(2**48, ())),
        )

        def traces() -> Iterator[Trace]:
            for index, tokens in enumerate(torch.tensor(reply["texts"]).split(self.texts_a_trace)):
                first = index * self.texts_a_trace
                self.host.ask("trace", file=str(self.file), first=first, count=len(tokens), hasCache=self.has_cache)
                yield read_trace(self.file, self.target, tokens, self.states, self.has_cache)

        return Written(traces, cool_from, torch.tensor(reply["mass"], dtype=torch.float32))

    def release(self) -> None:
        self.host.ask("release")
        self.file.unlink(missing_ok=True)
