"""
The frozen target. Its embeddings and head come from the checkpoint, and are all that most runs need of it here. Its
layers come from the same converted weights that serving uses, so they need no code for each family.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import torch
from safetensors import safe_open
from torch import Tensor
from torch.nn import functional

from .blocks import by_head, joined, rotate
from .job import Job

ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "relu": functional.relu,
    "silu": functional.silu,
    "gelu": functional.gelu,
    "gelu-tanh": partial(functional.gelu, approximate="tanh"),
}

Attend = Callable[[Tensor, Tensor, Tensor, Tensor | None], Tensor]
"""Takes the new rows' queries, keys and values and the mask, and attends to those and to whatever came before."""


def read_table(files: list[str], module: str, part: str = "weight") -> Tensor:
    """A base model is saved without its outer module's name."""
    names = [f"{module}.{part}", f"{module.partition('.')[2]}.{part}"]
    for file in files:
        with safe_open(file, "pt") as tensors:
            for name in set(names) & set(tensors.keys()):
                table: Tensor = tensors.get_tensor(name)
                return table.float()
    raise KeyError(f"the checkpoint has no tensor {names[0]}")


@dataclass
class Trace:
    """What the target computed for a batch of texts."""

    tokens: Tensor
    cache: Tensor
    """[layer, keys or values, text, head, position, channel]. It may be empty if the student does not read it."""
    states: dict[int, Tensor]
    """The hidden state before some layers, or after the last: [text, position, channel]."""
    final: Tensor
    """What the head reads."""
    preamble: "Trace | None" = None
    """One text that comes before each of these."""

    def attend(
        self, layer: int, start: int, queries: Tensor, keys: Tensor, values: Tensor, mask: Tensor | None
    ) -> Tensor:
        """Adds the rows from `start` to the cache. The preamble's keys and values are read once for all texts."""
        end, cache = start + keys.shape[2], self.cache[layer]
        cache[0, :, :, start:end], cache[1, :, :, start:end] = keys, values
        keys, values = cache[:, :, :, :end]
        with torch.autocast(queries.device.type, enabled=False):
            if self.preamble is None:
                return functional.scaled_dot_product_attention(queries, keys, values, mask)
            queries = queries * queries.shape[-1] ** -0.5
            scores = queries @ keys.mT
            if mask is not None:
                scores.masked_fill_(~mask, -torch.inf)
            shared = self.preamble.cache[layer, :, 0]
            weights = torch.cat([scores, torch.einsum("thrc,hpc->thrp", queries, shared[0])], -1).softmax(-1)
            return weights[..., :end] @ values + torch.einsum("thrp,hpc->thrc", weights[..., end:], shared[1])


class Target:
    def __init__(self, job: Job, device: torch.device, convert: Callable[[], None] = lambda: None) -> None:
        """`convert` makes sure that `job.converted` has the weights. It is called before a layer is first run."""
        self.model = model = job.architecture
        self.device, self.converted, self.convert = device, Path(job.converted), convert

        def read(module: str, part: str = "weight") -> Tensor:
            return read_table(job.checkpoint_files, module, part).to(device)

        self.embedding = read(model.embedding)
        head = self.embedding if model.head == model.embedding else read(model.head)
        self.head_centre = head.mean(0)
        self.head = head - self.head_centre
        """Less its mean row, which changes no probability."""
        self.final_gain = read(model.final_norm)
        self.final_offset = read(model.final_norm, "bias") if model.norm == "layer" else None
        self.learned_positions = self.frequencies = None
        if model.positions["kind"] == "learned":
            self.learned_positions = read(model.positions["module"])[model.positions["offset"] :]
        else:
            self.frequencies = torch.tensor(model.positions["frequencies"], device=device)

    @cached_property
    def weights(self) -> dict[str, Tensor]:
        """The layers' weights. On a CPU they are mapped from their file, so one that is never read takes no memory."""
        self.convert()
        data = np.memmap(self.converted / "weights.bin", dtype=np.uint8, mode="c")
        weights = {}
        for name, entry in json.loads((self.converted / "manifest.json").read_text())["tensors"].items():
            if not name.startswith("head."):
                values = data[entry["offset"] : entry["offset"] + entry["length"]].view(np.float32)
                weights[name] = torch.from_numpy(values).view(entry["dims"]).to(self.device)
        return weights

    def embed(self, tokens: Tensor, positions: Tensor) -> Tensor:
        x = self.embedding[tokens]
        return x if self.learned_positions is None else x + self.learned_positions[positions]

    def norm(self, projection: str, x: Tensor) -> Tensor:
        return self.normalise(x, self.weights[f"{projection}.gain"], self.weights.get(f"{projection}.offset"))

    def final_norm(self, x: Tensor) -> Tensor:
        return self.normalise(x, self.final_gain, self.final_offset)

    def normalise(self, x: Tensor, gain: Tensor, offset: Tensor | None) -> Tensor:
        if self.model.norm == "layer":
            return functional.layer_norm(x, gain.shape, gain, offset, self.model.epsilon)
        return functional.rms_norm(x, gain.shape, gain, self.model.epsilon)

    def project(self, name: str, x: Tensor) -> Tensor:
        return functional.linear(x, self.weights[f"{name}.weight"], self.weights.get(f"{name}.bias")).float()

    def layer(self, index: int, x: Tensor, positions: Tensor, attend: Attend, mask: Tensor | None) -> Tensor:
        model = self.model
        qkv = by_head(self.project(f"{index}.qkv", self.norm(f"{index}.qkv", x)), model.head_size)
        parts = list(qkv.split([model.heads, model.kv_heads, model.kv_heads], 1))
        for part in (0, 1):
            if (gain := self.weights.get(f"{index}.head_norm.{part}")) is not None:
                parts[part] = functional.rms_norm(parts[part], gain.shape, gain, model.epsilon)
            if self.frequencies is not None:
                parts[part] = rotate(parts[part], positions, self.frequencies)
        # The converted weights hold the first query head of every group, then the second. A group's heads become rows.
        group = model.heads // model.kv_heads
        queries = parts[0].unflatten(1, (group, -1)).transpose(1, 2).flatten(2, 3)
        mask = None if mask is None else mask.repeat(group, 1)
        attended = attend(queries, parts[1], parts[2], mask)
        x = x + self.project(f"{index}.out", joined(attended.unflatten(2, (group, -1)).transpose(1, 2).flatten(1, 2)))
        up = self.project(f"{index}.up", self.norm(f"{index}.up", x))
        activation = ACTIVATIONS[model.activation]
        if model.gated:
            gate, value = up.chunk(2, -1)
            return x + self.project(f"{index}.down", activation(gate) * value)
        return x + self.project(f"{index}.down", activation(up))

    def blank_trace(self, tokens: Tensor, states: list[int]) -> Trace:
        model = self.model
        texts, length = tokens.shape
        zeros = partial(torch.zeros, device=self.device)
        return Trace(
            tokens,
            zeros(model.layers, 2, texts, model.kv_heads, length, model.head_size),
            {layer: zeros(texts, length, model.hidden_size) for layer in states},
            zeros(texts, length, model.hidden_size),
        )

    def read(self, trace: Trace, start: int, end: int) -> None:
        """Fills in the trace for these positions. Texts are no longer than the model's window."""
        rows = torch.arange(start, end, device=self.device)
        positions = rows + (trace.preamble.tokens.shape[1] if trace.preamble else 0)
        x = self.embed(trace.tokens[:, start:end], positions)
        mask = torch.arange(end, device=self.device) <= rows[:, None] if end - start > 1 else None
        for index in range(self.model.layers + 1):
            if index in trace.states:
                trace.states[index][:, start:end] = x
            if index < self.model.layers:
                x = self.layer(index, x, positions, partial(trace.attend, index, start), mask)
        trace.final[:, start:end] = self.final_norm(x)
