"""Ridge regression from running sums, for setting linear layers in closed form."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

PENALTIES = (1000.0, 100.0)
"""For the first input, which is the target's features and redundant, and for a second, which is a token's embedding."""


def principal_code(states: Iterable[Tensor], width: int, importance: Tensor) -> tuple[Tensor, Tensor]:
    """
    The weights into and out of the `width` channels that keep the most of these centred states, whose own channels
    `importance` weighs. The code is turned at random, so that all its channels are of about unit size.
    """
    covariance, rows = importance.new_zeros(len(importance), len(importance)), 0
    for state in states:
        x = state.flatten(0, 1) * importance
        covariance, rows = covariance + x.T @ x, rows + len(x)
    variances, directions = torch.linalg.eigh(covariance / rows)
    turned = directions[:, -width:] @ torch.linalg.qr(torch.randn(width, width, device=importance.device)).Q
    size = variances[-width:].mean().sqrt()
    return turned.T * importance / size, turned * size / importance[:, None]


class LeastSquares:
    def __init__(self, penalties: tuple[float, ...] = PENALTIES) -> None:
        self.penalties = penalties
        self.rows = 0
        self.widths: list[int] = []
        self.gram = self.cross = torch.zeros(())
        self.output_size = 0.0
        """Once solved, roughly the root mean square of the fitted outputs."""

    def add(self, inputs: list[Tensor], wanted: Tensor) -> None:
        """Each is [text, row, channel], with channels of about unit size."""
        self.widths = [part.shape[-1] for part in inputs]
        x = torch.cat([*inputs, torch.ones_like(wanted[..., :1])], -1).flatten(0, 1)
        if self.rows == 0:
            self.gram, self.cross = x.new_zeros(x.shape[1], x.shape[1]), x.new_zeros(x.shape[1], wanted.shape[-1])
        self.gram.addmm_(x.T, x)
        self.cross.addmm_(x.T, wanted.flatten(0, 1))
        self.rows += len(x)

    def solve(self) -> Tensor:
        """Outputs by inputs, with the bias as the last column."""
        penalties = [each for each, width in zip(self.penalties, self.widths, strict=False) for _ in range(width)]
        solution: Tensor = torch.linalg.solve(self.gram + self.gram.new_tensor([*penalties, 1]).diag(), self.cross)
        self.output_size = float(((solution * self.cross).sum(0).mean() / self.rows).sqrt())
        return solution.T

    def solve_into(self, *layers: nn.Linear) -> None:
        """One layer for each input. Their sum is the fit, with the bias in the first if it has one."""
        *weights, bias = self.solve().split([*self.widths, 1], 1)
        for layer, weight in zip(layers, weights, strict=True):
            layer.weight.copy_(weight)
        if layers[0].bias is not None:
            layers[0].bias.copy_(bias[:, 0])

    def factor_into(self, down: nn.Linear, up: nn.Linear | None, importance: Tensor) -> None:
        """Fits the first input's part through a narrow layer of unit channels. `importance` weighs each output."""
        solution, width = self.solve(), self.widths[0]
        weight, mean = solution[:, :width] * importance[:, None], self.gram[-1, :width] / self.rows
        covariance = self.gram[:width, :width] / self.rows - mean[:, None] * mean
        variances, directions = torch.linalg.eigh(weight @ covariance @ weight.T)
        variances, directions = variances[-down.out_features :], directions[:, -down.out_features :]
        spreads, rank = variances.clamp(min=1e-6 * float(variances[-1])).sqrt(), len(variances)
        down.weight[:rank] = directions.T @ weight / spreads[:, None]
        down.bias.copy_(-down.weight @ mean)
        if up is not None:
            up.weight.copy_(directions * spreads / importance[:, None])
            up.bias.copy_(self.cross[-1] / self.rows)
