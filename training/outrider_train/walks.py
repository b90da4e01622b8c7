"""
Trees that hang from several positions of one text, run a level at a time by the target or by an EAGLE drafter. A
level is [root, node]; each node names its parent in the level above, and its token among the step's choices.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn import functional

from .blocks import attend, rotate
from .distillation import Choices
from .eagle import Eagle
from .student import Batch
from .target import Trace


@dataclass(frozen=True)
class Level:
    parents: Tensor
    tokens: Tensor


@dataclass(frozen=True)
class Text:
    """One text as the target has read it. A root's origin is the last position that a drafter has features for."""

    trace: Trace
    batch: Batch
    origins: Tensor
    choices: Choices

    @staticmethod
    @torch.no_grad()
    def read(student: Eagle, tokens: Tensor, origins: Tensor, choices: Choices) -> "Text":
        """The samples hold no keys and values, so the target reads it again."""
        trace = student.target.blank_trace(tokens[None], student.states)
        student.target.read(trace, 0, len(tokens))
        return Text(trace, student.batch_of(trace), origins, choices)


class Walk(ABC):
    logs: Tensor
    """The log-probabilities after each node of the last level, or after each root: [root, node, choice]."""

    def __init__(self, text: Text, last: Tensor, length: int) -> None:
        """Each root sees the text's rows up to `last`."""
        self.text, self.positions = text, last
        self.sees = torch.arange(length, device=last.device) <= last[:, None]

    def step(self, level: Level) -> Tensor:
        roots, nodes = level.tokens.shape
        first = torch.arange(roots, device=level.tokens.device)[:, None] * self.logs.shape[1]
        parents = (first + level.parents).flatten()
        self.positions = self.positions[parents] + 1
        self.sees = torch.cat([self.sees[parents], torch.eye(len(parents), dtype=torch.bool, device=first.device)], 1)
        final = self.run(parents, self.text.choices.tokens[level.tokens.flatten()])
        self.logs = self.text.choices.logs(final).view(roots, nodes, -1)
        return self.logs

    @abstractmethod
    def run(self, parents: Tensor, tokens: Tensor) -> Tensor:
        """The new rows' standardised final states."""

    def follow(self, levels: list[Level]) -> list[Tensor]:
        """The log-probability of each node's token. The last level need not be run for that."""
        found = [picked(self.logs, levels[0])]
        for above, level in pairwise(levels):
            found.append(picked(self.step(above), level))
        return found

    def grow(self, width: int, depth: int) -> tuple[list[Level], list[Tensor]]:
        """EAGLE-2's beam of `width` nodes a level, and the log-probabilities that each level was chosen from."""
        levels: list[Level] = []
        sources, scores = [], torch.zeros_like(self.logs[..., 0])
        for _ in range(depth):
            sources.append(self.step(levels[-1]) if levels else self.logs)
            scores, best = (scores[..., None] + sources[-1].detach()).flatten(1).topk(width)
            levels.append(Level(best // sources[-1].shape[-1], best % sources[-1].shape[-1]))
        return levels, sources


def picked(logs: Tensor, level: Level) -> Tensor:
    return logs.flatten(1).gather(1, level.parents * logs.shape[-1] + level.tokens)


def along_paths(values: list[Tensor], levels: list[Level]) -> list[Tensor]:
    """Each node's value, summed with its ancestors'."""
    sums = [values[0]]
    for own, level in zip(values[1:], levels[1:], strict=True):
        sums.append(sums[-1].gather(1, level.parents) + own)
    return sums


class TargetWalk(Walk):
    def __init__(self, student: Eagle, text: Text) -> None:
        super().__init__(text, text.origins + 1, text.trace.tokens.shape[1])
        self.student, self.cache = student, list(text.trace.cache)
        self.logs = text.choices.logs(text.batch["final"][0, text.origins + 1])[:, None]

    def attend(self, layer: int, queries: Tensor, keys: Tensor, values: Tensor, mask: Tensor | None) -> Tensor:
        self.cache[layer] = both = torch.cat([self.cache[layer], torch.stack([keys, values])], -2)
        return functional.scaled_dot_product_attention(queries, both[0], both[1], mask)

    @torch.no_grad()
    def run(self, parents: Tensor, tokens: Tensor) -> Tensor:
        target = self.student.target
        x = target.embed(tokens[None], self.positions)
        for layer in range(target.model.layers):
            x = target.layer(layer, x, self.positions, partial(self.attend, layer), self.sees)
        final: Tensor = self.student.scales["final"](target.final_norm(x[0]))
        return final


class DrafterWalk(Walk):
    def __init__(self, student: Eagle, text: Text) -> None:
        tokens, origins = text.batch["tokens"][:, 1:], text.origins
        super().__init__(text, origins, tokens.shape[1])
        self.student = student
        hidden = student.fc(text.batch["inputs"][:, :-1]).float()
        positions = torch.arange(tokens.shape[1], device=tokens.device)
        token, query, self.keys, self.values = self.project(tokens, hidden, positions)
        self.logs = text.choices.logs(self.finish(hidden[:, origins], token[:, origins], query[:, :, origins]))[:, None]

    def project(self, tokens: Tensor, hidden: Tensor, positions: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        layer, frequencies = self.student.midlayer, self.student.frequencies
        token = layer.input_layernorm(self.student.target.embedding[tokens])
        query, key, value = layer.self_attn.project(torch.cat([token, layer.hidden_norm(hidden)], -1))
        return token, rotate(query, positions, frequencies), rotate(key, positions, frequencies), value

    def finish(self, hidden: Tensor, token: Tensor, query: Tensor) -> Tensor:
        self.hidden = self.student.after_attention(hidden, token, attend(query, self.keys, self.values, self.sees))
        final: Tensor = self.student.norm(self.hidden[0])
        return final

    def run(self, parents: Tensor, tokens: Tensor) -> Tensor:
        hidden = self.student.feedback(self.hidden[:, parents]).float()
        token, query, key, value = self.project(tokens[None], hidden, self.positions)
        self.keys, self.values = torch.cat([self.keys, key], 2), torch.cat([self.values, value], 2)
        return self.finish(hidden, token, query)
