"""
Starts one of a drafter's attention heads as an induction head: it finds where the last two tokens came before in
the text, and predicts what followed them. A fifth of a model's tokens can be guessed so, and gradients take hours
to discover it.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from .blocks import SelfAttention, unit
from .least_squares import LeastSquares
from .student import Batch, Student

SLOW_FREQUENCY = 0.003
"""Rotary channels slower than this hardly turn within the window, so they can match by content."""
LAST_TOKEN_SHARE = 0.7
"""Of a code's channels. The token before has the rest."""
SHARPNESS = (12.0, 24.0)
"""The score of a whole match, for each of the two query heads."""
CODE_SIZE = 0.2
"""Of the code in the fused features."""
LOGIT_GAIN = 7.0
"""For the token that is copied."""


@dataclass
class Whitening:
    """Principal components of unit size, the largest first."""

    mean: Tensor
    directions: Tensor

    @staticmethod
    def of(rows: Tensor) -> "Whitening":
        variances, directions = torch.linalg.eigh(rows.T.cov())
        spreads = variances.clamp(min=1e-6 * float(variances[-1])).sqrt()
        return Whitening(rows.mean(0), (directions / spreads).flip(1))

    def __call__(self, rows: Tensor, channels: slice) -> Tensor:
        return (rows - self.mean) @ self.directions[:, channels]


class CopyHead:
    """The last key head and its two query heads, of an attention that reads [next token, fused features]."""

    def __init__(self, student: Student, attention: SelfAttention, frequencies: Tensor, vocabulary: Tensor) -> None:
        self.student, self.attention, self.vocabulary = student, attention, vocabulary
        self.slow = (frequencies < SLOW_FREQUENCY).repeat(2).nonzero()[:, 0]

    def embedded(self, tokens: Tensor) -> Tensor:
        return unit(self.student.target.embedding[tokens])

    def codes(self, batches: list[Batch]) -> list[Tensor]:
        """For each position, nearly orthogonal codes of its token and the one before."""
        seen = torch.cat([*(batch["tokens"].flatten() for batch in batches), self.vocabulary, self.vocabulary])
        whitening, last = Whitening.of(self.embedded(seen)), round(LAST_TOKEN_SHARE * len(self.slow))

        def code(tokens: Tensor) -> Tensor:
            parts = [(tokens, last), (tokens.roll(1, 1), len(self.slow) - last)]
            return torch.cat([unit(whitening(self.embedded(each), slice(size))) for each, size in parts], -1)

        return [code(batch["tokens"]) for batch in batches]

    def carry_codes(self, fusion: nn.Linear, batches: list[Batch], codes: list[Tensor]) -> None:
        """The fused features get the code in the directions that they use least."""
        fit, moments = LeastSquares((100.0,)), torch.zeros(())
        for batch, code in zip(batches, codes, strict=True):
            fit.add([batch["inputs"]], code)
            fused = fusion(batch["inputs"]).flatten(0, 1)
            moments = moments + fused.T @ fused
        spare = torch.linalg.eigh(moments).eigenvectors[:, : len(self.slow)]
        whole = torch.cat([fusion.weight, fusion.bias[:, None]], 1)
        whole += spare @ (CODE_SIZE * fit.solve() - spare.T @ whole)
        fusion.weight.copy_(whole[:, :-1])
        fusion.bias.copy_(whole[:, -1])

    def match(self, fusion: nn.Linear, batches: list[Batch], codes: list[Tensor]) -> None:
        """A row's key is the code of its own position, and its query that of the next."""
        attention, size = self.attention, self.attention.head_size
        keys, queries = LeastSquares((10.0,)), LeastSquares((10.0, 10.0))
        for batch, code in zip(batches, codes, strict=True):
            features = unit(fusion(batch["inputs"][:, :-1]))
            keys.add([features], code[:, :-1])
            queries.add([self.embedded(batch["tokens"][:, 1:]), features], code[:, 1:])

        def aim(linear: nn.Linear, from_end: int, solution: Tensor) -> None:
            first = linear.out_features - from_end * size
            linear.weight[first : first + size] *= 0.1
            linear.bias[first : first + size] = 0
            linear.weight[first + self.slow] = functional.pad(
                solution[:, :-1], (linear.in_features + 1 - solution.shape[1], 0)
            )
            linear.bias[first + self.slow] = solution[:, -1]

        aim(attention.k_proj, 1, keys.solve())
        query = queries.solve() * size**0.5 / len(self.slow)
        for from_end, sharpness in enumerate(reversed(SHARPNESS), 1):
            aim(attention.q_proj, from_end, sharpness * query)

    def copy(self) -> None:
        """A row's value names its token, and the sharper head raises that token's logit."""
        attention, size = self.attention, self.attention.head_size
        embedded = self.embedded(self.vocabulary)
        width = embedded.shape[1]
        # The largest components are shared by whole classes of tokens.
        whitening, channels = Whitening.of(embedded), slice(width // 12, width // 12 + size)
        directions = whitening.directions[:, channels]
        attention.v_proj.weight[-size:] = functional.pad(directions.T, (0, width))
        attention.v_proj.bias[-size:] = -whitening.mean @ directions
        rows = self.student.head.rows(self.vocabulary)[0]
        rows = rows - rows.mean(0)
        gram = rows.T @ rows
        gram += 1e-3 * gram.diag().mean() * torch.eye(width, device=gram.device)
        raising = torch.linalg.solve(gram, rows.T @ whitening(embedded, channels))
        attention.o_proj.weight[:, -size:] = LOGIT_GAIN * raising / size

    def start(self, fusion: nn.Linear, batches: list[Batch]) -> None:
        codes = self.codes(batches)
        self.carry_codes(fusion, batches, codes)
        self.match(fusion, batches, codes)
        self.copy()
