"""
VSD, Variational Speculative Decoding (App. A): sample paths from the drafter, keep those that are at least as likely
to be accepted as the target's greedy path, put a sample of the target in place of each other, and learn from the kept
ones by Eq. 17. No Markov chain is involved. β takes the oracle's verdict without its weight, and is 0 where no other
path is kept. The paper samples 40 paths of 7 tokens.
"""

import torch
from torch import Tensor

from .eagle import Eagle
from .walks import DrafterWalk, Level, TargetWalk, Text, picked

ROOTS, SAMPLES, LENGTH = 8, 8, 3
WEIGHT, LENGTH_WEIGHT, CONFIDENCE_TEMPERATURE = 0.1, 1.05, 0.2


def log_validity(log_p: Tensor, log_q: Tensor) -> Tensor:
    """Eq. 2 for each start of a path, from its tokens' log-probabilities: [..., length]."""
    return (log_p - log_q).clamp(max=0).cumsum(-1)


def elbo(log_p: Tensor, log_q: Tensor) -> Tensor:
    """Eq. 7, from paths that the drafter sampled."""
    return (log_validity(log_p, log_q)[..., -1] + (log_p - log_q).sum(-1)).mean()


@torch.no_grad()
def path_weights(log_p: Tensor, log_q: Tensor) -> Tensor:
    """
    What Eq. 17 multiplies the gradient of each path's log q by. Both are [root, path, length]: the drafter's samples,
    as many of the target's, and the greedy path.
    """
    validity = log_validity(log_p, log_q)
    own_valid, other_valid = (validity[:, :-1] >= validity[:, -1:]).chunk(2, 1)
    lengths = torch.arange(1, log_p.shape[-1] + 1, device=log_p.device)
    kept = (own_valid | other_valid) * LENGTH_WEIGHT**lengths
    own = kept * own_valid
    reliability = (own.sum(1, keepdim=True) - own) / (kept.sum(1, keepdim=True) - kept).clamp(min=1e-6)
    confidence = (log_q[:, : own.shape[1]].cumsum(-1).exp() / CONFIDENCE_TEMPERATURE).softmax(1)
    weights = torch.cat([own - kept * reliability * confidence, kept - own, torch.zeros_like(own[:, :1])], 1)
    return weights / kept.sum((1, 2), keepdim=True).clamp(min=1e-6)


def surrogate(log_q: Tensor, weights: Tensor) -> Tensor:
    """A loss whose gradient is minus Eq. 17."""
    return -(weights * log_q.cumsum(-1)).sum((1, 2)).mean()


def vsd_loss(student: Eagle, text: Text) -> tuple[Tensor, float]:
    """With the bound that it is meant to raise."""
    target, drafter = TargetWalk(student, text), DrafterWalk(student, text)
    paths = torch.arange(2 * SAMPLES + 1, device=text.origins.device).expand(len(text.origins), -1)
    true, own = [], []
    for depth in range(LENGTH):
        q, p = (walk.logs.detach().expand(-1, paths.shape[1], -1) for walk in (drafter, target))
        sampled = torch.distributions.Categorical(logits=torch.cat([q[:, :SAMPLES], p[:, SAMPLES:-1]], 1)).sample()
        level = Level(paths if depth else torch.zeros_like(paths), torch.cat([sampled, p[:, -1:].argmax(-1)], 1))
        true.append(picked(target.logs, level))
        own.append(picked(drafter.logs, level))
        for walk in (target, drafter) if depth + 1 < LENGTH else ():
            walk.step(level)
    log_p, log_q = torch.stack(true, -1), torch.stack(own, -1)
    return surrogate(log_q, path_weights(log_p, log_q)), float(elbo(log_p[:, :SAMPLES], log_q[:, :SAMPLES].detach()))
