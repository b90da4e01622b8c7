"""The target writes its own training text, a batch at a time."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from .devices import mixed_precision
from .target import Target, Trace

TEMPERATURE = 0.7
"""What drafters are trained and scored for."""
MAX_TEXTS_AT_ONCE, CACHE_BYTES = 64, 1.5e9
READ_ROWS = 32


@dataclass
class Written:
    traces: Callable[[], Iterable[Trace]]
    """Gives the texts in order, as many at a time as fit in memory. It works until the next batch is written."""
    cool_from: Tensor
    """For each text, the first token that was sampled at TEMPERATURE."""
    mass: Tensor
    """How often each token of the vocabulary was to be expected."""


class Sampler(ABC):
    name: str
    """What runs the target, for the run's reports."""
    texts_at_once: int

    def __init__(self, target: Target, length: int, states: list[int]) -> None:
        """Its texts are `length` tokens long, and its traces have the hidden states before the layers in `states`."""
        self.target, self.length, self.states = target, length, states

    def write(self, openings: list[list[int]], preamble: Tensor) -> Written:
        """
        A text with a short opening goes on at temperature 1 for a while. That part is as varied as people's prompts,
        and keeps the rest from looping. The `preamble`'s tokens, if any, are read before each text and are no part of
        it. The texts depend on PyTorch's random state.
        """
        given = torch.tensor([len(opening) for opening in openings])
        cool_from = torch.maximum(given, torch.randint(self.length // 16, self.length // 2, given.shape))
        written = self.continue_texts(openings, cool_from, preamble)
        read = torch.tensor([token for opening in openings for token in opening])
        written.mass += torch.bincount(read, minlength=len(written.mass))
        return written

    @abstractmethod
    def continue_texts(self, openings: list[list[int]], cool_from: Tensor, preamble: Tensor) -> Written:
        """The result's `mass` is on the CPU, and counts only the tokens that were sampled."""

    @abstractmethod
    def release(self) -> None:
        """Gives back the memory that only sampling needs."""


class PytorchSampler(Sampler):
    """Runs the target in PyTorch, on the training device. It needs the weights in f32."""

    name = "pytorch"

    def __init__(self, target: Target, length: int, states: list[int]) -> None:
        super().__init__(target, length, states)
        text_bytes = 4 * 2 * target.model.layers * target.model.kv_width * length
        self.texts_at_once = int(min(MAX_TEXTS_AT_ONCE, max(8, CACHE_BYTES // text_bytes)))

    @torch.no_grad()
    def continue_texts(self, openings: list[list[int]], cool_from: Tensor, preamble: Tensor) -> Written:
        target, length = self.target, self.length
        device, count = target.device, len(openings)
        tokens = torch.tensor([opening + [0] * (length - len(opening)) for opening in openings], device=device)
        given = torch.tensor([len(opening) for opening in openings], device=device)
        common, longest, cool_from = int(given.min()), int(given.max()), cool_from.to(device)
        mass = torch.zeros(len(target.head), device=device)
        trace = target.blank_trace(tokens, self.states)

        def read(text: Trace, start: int, end: int) -> None:
            with mixed_precision(device):
                target.read(text, start, end)

        if len(preamble) > 0:
            trace.preamble = target.blank_trace(preamble[None].to(device), [])
            read(trace.preamble, 0, len(preamble))
        for start in range(0, common, READ_ROWS):
            read(trace, start, min(common, start + READ_ROWS))
        for position in range(common, length):
            logits = functional.linear(trace.final[:, position - 1], target.head)
            chances = logits.div_(torch.where(position < cool_from, 1, TEMPERATURE)[:, None]).softmax(-1)
            free = position >= given
            mass += chances.sum(0) if position >= longest else chances[free].sum(0)
            cumulative = chances.cumsum_(-1)
            drawn = torch.searchsorted(cumulative, torch.rand(count, 1, device=device) * cumulative[:, -1:])[:, 0]
            tokens[:, position] = torch.where(free, drawn.clamp(max=len(mass) - 1), tokens[:, position])
            read(trace, position, position + 1)
        return Written(lambda: [trace], cool_from, mass.cpu())

    def release(self) -> None:
        """The weights stay, since some students and objectives run the target's layers."""
