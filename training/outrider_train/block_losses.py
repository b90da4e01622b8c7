"""
The three losses of "Teaching Diffusion to Speculate Left-to-Right" (Eq. 8 to 13), which favour a block's start. The
paper adds them to a cross-entropy that is summed over the block. Here they join the distillation, which is a mean, so
the first-error and chain terms are divided by the block's length to keep their weights.
"""

import torch
from torch import Tensor

DECAY, FIRST_ERROR_WEIGHT, CHAIN_WEIGHT = 10.0, 0.3, 40.0


def decay_weights(depth: int, decays: bool) -> Tensor:
    return torch.exp(-torch.arange(depth) / (DECAY if decays else torch.inf))


def first_error_loss(log_q: Tensor, wrong: Tensor, weights: Tensor) -> Tensor:
    """`log_q` is of the text's tokens, and `wrong` says where the best guess is another: [..., depth]."""
    breakers = (wrong & (wrong.cumsum(-1) == 1)) * weights
    return -(breakers * log_q).sum() / (breakers.sum() + 1e-8)


def chain_reward(log_q: Tensor) -> Tensor:
    return log_q.cumsum(-1).exp().mean()


def block_loss(losses: Tensor, log_q: Tensor, wrong: Tensor, switched_on: list[str]) -> Tensor:
    """`losses` are the distillation's, for each row."""
    depth = losses.shape[-1]
    weights = decay_weights(depth, "decay" in switched_on).to(losses.device)
    loss = (weights * losses).mean()
    if "first-error" in switched_on:
        loss = loss + FIRST_ERROR_WEIGHT * first_error_loss(log_q, wrong, weights) / depth
    if "chain" in switched_on:
        loss = loss - CHAIN_WEIGHT * chain_reward(log_q) / depth
    return loss
