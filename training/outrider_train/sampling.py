"""The target writes its own training text, a batch at a time."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from .target import Target, Trace

TEMPERATURE = 0.7
"""What drafters are trained and scored for."""
READ_ROWS = 32


@dataclass
class Written:
    trace: Trace
    cool_from: Tensor
    """For each text, the first token that was sampled at TEMPERATURE."""
    mass: Tensor
    """How often each token of the vocabulary was to be expected."""


@torch.no_grad()
def write_texts(target: Target, openings: list[list[int]], length: int, states: list[int], preamble: Tensor) -> Written:
    """
    A text with a short opening goes on at temperature 1 for a while. That part is as varied as people's prompts,
    and keeps the rest from looping. The `preamble`'s tokens, if any, are read before each text and are no part of it.
    """
    device, count = target.device, len(openings)
    tokens = torch.tensor([opening + [0] * (length - len(opening)) for opening in openings], device=device)
    given = torch.tensor([len(opening) for opening in openings], device=device)
    cool_from = torch.maximum(given, torch.randint(length // 16, length // 2, (count,), device=device))
    trace = target.blank_trace(tokens, states)
    if len(preamble) > 0:
        trace.preamble = target.blank_trace(preamble[None].to(device), [])
        target.read(trace.preamble, 0, len(preamble))

    common, longest = int(given.min()), int(given.max())
    for start in range(0, common, READ_ROWS):
        target.read(trace, start, min(common, start + READ_ROWS))
    mass = torch.bincount(tokens[torch.arange(length, device=device) < given[:, None]], minlength=len(target.head))
    mass = mass.float()
    for position in range(common, length):
        with torch.autocast(device.type, enabled=False):
            logits = functional.linear(trace.final[:, position - 1], target.head)
        chances = logits.div_(torch.where(position < cool_from, 1, TEMPERATURE)[:, None]).softmax(-1)
        free = position >= given
        mass += chances.sum(0) if position >= longest else chances[free].sum(0)
        cumulative = chances.cumsum_(-1)
        drawn = torch.searchsorted(cumulative, torch.rand(count, 1, device=device) * cumulative[:, -1:])[:, 0]
        tokens[:, position] = torch.where(free, drawn.clamp(max=len(mass) - 1), tokens[:, position])
        target.read(trace, position, position + 1)
    return Written(trace, cool_from, mass)
