"""What everything that can be trained has in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from .blocks import CLIP, Standardiser, unit
from .condenser import Condenser
from .target import Target, Trace

Batch = dict[str, Tensor]
"""`tokens`, and each of a student's observations, standardised: [text, position, ...]."""


@dataclass
class Prediction:
    """Guesses at the target's standardised final state."""

    final: Tensor
    """[text, row, channel]."""
    positions: Tensor
    """The position that each row stands for."""
    regression: Tensor | None = None
    """A loss on the activations themselves."""


class TiedHead(nn.Module):
    """The target's own head, for standardised states. Serving reads its rows from the target's checkpoint."""

    centre: Tensor
    balance: Tensor

    def __init__(self, target: Target, scale: Standardiser) -> None:
        super().__init__()
        self.register_buffer("centre", target.head_centre.clone())
        self.register_buffer("balance", torch.ones(target.model.hidden_size))
        self.parts = (target, scale)

    def fit(self) -> None:
        """Serving multiplies the state by `balance` and divides the rows by it, so that both fit 8 bits."""
        target, scale = self.parts
        squares = torch.stack([rows.square().sum(0) for rows in target.head.split(4096)]).sum(0)
        sizes = (squares / len(target.head)).sqrt()
        self.balance = (sizes * scale.spread).sqrt().clamp(min=1e-6)

    def rows(self, tokens: Tensor) -> tuple[Tensor, Tensor]:
        """The weight and the bias for these tokens."""
        target, scale = self.parts
        rows = target.head[tokens]
        return rows * scale.spread, rows @ scale.mean


class Student(nn.Module, ABC):
    states: list[int]
    """The target's hidden states that it observes, by the layer that each comes before."""
    reads_whole_context = False
    """Whether it attends to all that the target did, and not only to a window."""
    reads_cache = False
    """Whether it observes the target's keys and values."""
    condenser: Condenser | None = None
    """What its inputs pass through before they are stored, if they are too wide to store whole."""

    def __init__(self, target: Target, widths: dict[str, int]) -> None:
        """`widths` are those of its observations, besides `final`. One must be `inputs`."""
        super().__init__()
        self.target = target
        self.scales = {name: Standardiser(width) for name, width in widths.items()}
        self.scales["final"] = Standardiser(target.model.hidden_size)
        self.scale = nn.ModuleDict(self.scales)
        self.head = TiedHead(target, self.scales["final"])

    def observe(self, trace: Trace) -> Batch:
        """What it needs of a trace, as it is."""
        return {"inputs": torch.cat([unit(trace.states[layer]) for layer in self.states], -1), "final": trace.final}

    def calibrate(self, traces: Iterable[Trace]) -> None:
        moments = [{name: Standardiser.moments(x) for name, x in self.observe(trace).items()} for trace in traces]
        for name, scale in self.scales.items():
            scale.fit(torch.cat([each[name] for each in moments]))
        self.head.fit()

    def batch_of(self, trace: Trace) -> Batch:
        batch = {name: self.scales[name](values) for name, values in self.observe(trace).items()}
        batch["inputs"].clamp_(-CLIP, CLIP)
        if self.condenser and self.condenser.is_aimed:
            batch["inputs"] = self.condenser(batch["inputs"])
        return {**batch, "tokens": trace.tokens}

    @abstractmethod
    def warm_start(self, batches: Callable[[], Iterable[Batch]], vocabulary: Tensor) -> None:
        """Sets its linear paths by least squares, which takes seconds where gradients would take many minutes."""

    @abstractmethod
    def fitted(self) -> list[Any]:
        """The linear layers that `warm_start` sets."""

    @abstractmethod
    def predict(self, batch: Batch) -> list[Prediction]:
        """The rows to train on."""

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """Its part of config.json."""
