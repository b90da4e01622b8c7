"""Students that draft several tokens from one position's features, and the masks that train them to."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .blocks import CLIP, EPSILON
from .student import Batch, Prediction, Student
from .target import Target

DRAFT_MARGIN = 16
"""The window leaves this much of the training length for a draft's own rows."""
FIRST_ROW_REACH = 8


@dataclass
class Drafts:
    """
    Drafts along the true text. One's origin is the last position that the target has read. Its row at depth d
    reads token origin + 1 + d, and predicts the target's state there. Only the first `counts[d]` get that deep.
    """

    origins: Tensor
    counts: list[int]
    hide_first: bool = False
    """In a long text the first position has left the window, so a drafter must not come to lean on it."""

    @staticmethod
    def draw(length: int, shares: list[float], device: torch.device) -> "Drafts":
        origins = torch.randperm(length - len(shares), device=device)
        counts = [max(1, round(share * len(origins))) for share in shares]
        return Drafts(origins, counts, bool(torch.rand(()) < 0.75))

    def rows(self, start: int = 0, end: int | None = None) -> tuple[Tensor, Tensor]:
        """The origin and the depth of every row, for a range of depths."""
        levels = list(enumerate(self.counts))[start:end]
        origins = [self.origins[:count] for _, count in levels]
        depths = [torch.full_like(rows, depth) for rows, (depth, _) in zip(origins, levels, strict=True)]
        return torch.cat(origins), torch.cat(depths)

    def sees_text(self, last: Tensor, length: int) -> Tensor:
        """For rows that see the text up to `last`."""
        mask = torch.arange(length, device=last.device) <= last[:, None]
        if self.hide_first:
            mask[:, 0] = last < FIRST_ROW_REACH
        return mask


def sees_draft(rows: tuple[Tensor, Tensor], columns: tuple[Tensor, Tensor]) -> Tensor:
    """A row sees those of its own draft, down to itself."""
    return (rows[0][:, None] == columns[0]) & (rows[1][:, None] >= columns[1])


@dataclass(frozen=True)
class Heads:
    """The shape of a drafter's own self-attention."""

    queries: int
    keys: int
    size: int
    rope_theta: float


class Drafter(Student):
    def __init__(self, target: Target, widths: dict[str, int], text_length: int, heads: Heads) -> None:
        super().__init__(target, widths)
        self.heads = heads
        self.frequencies = heads.rope_theta ** (-torch.arange(0, heads.size, 2, device=target.device) / heads.size)
        self.window = text_length - DRAFT_MARGIN

    @abstractmethod
    def draft(self, batch: Batch, drafts: Drafts) -> list[Prediction]:
        """One prediction for each depth."""

    @abstractmethod
    def depth_shares(self) -> list[float]:
        """For one step of training, the share of the positions that start a draft that reaches each depth."""

    def predict(self, batch: Batch) -> list[Prediction]:
        tokens = batch["tokens"]
        return self.draft(batch, Drafts.draw(tokens.shape[1], self.depth_shares(), tokens.device))

    def describe(self) -> dict[str, Any]:
        return {
            "num_attention_heads": self.heads.queries,
            "num_key_value_heads": self.heads.keys,
            "head_dim": self.heads.size,
            "rope_theta": self.heads.rope_theta,
            "rms_norm_eps": EPSILON,
            "window": self.window,
            "clip": CLIP,
        }
