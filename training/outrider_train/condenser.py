"""
Fixed projections of each layer's keys and values. A large model's take 100 kB a token even in 8 bits, so a disk holds
too few to train on. The projections are set in closed form from the first samples, and only their outputs are stored.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from .blocks import CLIP
from .devices import mixed_precision

SPARE_DIRECTIONS = 16
"""The randomised SVD looks for this many more directions than it keeps, which makes those that it keeps accurate."""


class Condenser:
    def __init__(self, inlets: Sequence[nn.Linear]) -> None:
        """Takes over one projection for each layer. They hold zeros until they are aimed, and are never trained."""
        self.inlets = inlets
        for inlet in inlets:
            inlet.requires_grad_(False)
            nn.init.zeros_(inlet.weight)
            nn.init.zeros_(inlet.bias)

    @property
    def is_aimed(self) -> bool:
        return bool(self.inlets[0].weight.any())

    def __call__(self, inputs: Tensor) -> Tensor:
        layers = zip(self.inlets, inputs.chunk(len(self.inlets), -1), strict=True)
        return torch.cat([inlet(layer) for inlet, layer in layers], -1).clamp_(-CLIP, CLIP)

    def aim(self, read: Callable[[slice], list[Tensor]], step: float, wanted: list[Tensor]) -> None:
        """
        Partial least squares, a layer at a time from the last. Each takes the directions that vary most with what the
        layers after it have left unexplained, so that they do not all carry the same thing. Its outputs are whitened.

        `read` gives some channels of the inputs, in units of `step`. Both they and `wanted` come in the same pieces of
        [row, channel]. This overwrites `wanted`.
        """
        rows = sum(len(piece) for piece in wanted)
        centre = torch.stack([piece.sum(0) for piece in wanted]).sum(0) / rows
        for piece in wanted:
            piece.sub_(centre)
        for index, inlet in reversed(list(enumerate(self.inlets))):
            pieces = read(slice(index * inlet.in_features, (index + 1) * inlet.in_features))
            covariance = centre.new_zeros(inlet.in_features, len(centre))
            for piece, left in zip(pieces, wanted, strict=True):
                with mixed_precision(centre.device):
                    covariance += piece.float().T @ left
            count = min(inlet.out_features + SPARE_DIRECTIONS, *covariance.shape)
            directions = torch.svd_lowrank(covariance, count)[0][:, : inlet.out_features]
            found = torch.cat([piece.float() @ directions for piece in pieces]).mul_(step)
            mean = found.mean(0)
            variances, axes = torch.linalg.eigh(found.sub_(mean).T @ found / rows)
            whitening = axes / variances.clamp(min=1e-4 * float(variances[-1])).sqrt() @ axes.T
            inlet.weight[: len(mean)] = (directions @ whitening).T
            inlet.bias[: len(mean)] = -mean @ whitening
            outputs = list(zip((found @ whitening).split([len(piece) for piece in wanted]), wanted, strict=True))
            fit = centre.new_zeros(len(mean), len(centre))
            for output, left in outputs:
                fit.addmm_(output.T, left, alpha=1 / rows)
            for output, left in outputs:
                left.addmm_(output, fit, alpha=-1)
