"""
GTO, Group Tree Optimization (§3): the drafter builds trees at a few neighbouring positions, each is rewarded by how
much of it the target would accept, less the reward of the starting drafter's tree, and a clipped ratio moves the
drafter toward its best paths. The paper leaves ε and δ unstated. Its "longest accepted sequence" is here the path with
the greatest expected length, and a tree keeps all of its beam.
"""

import torch
from torch import Tensor

from .eagle import Eagle
from .walks import DrafterWalk, Level, TargetWalk, Text, along_paths, picked

GROUPS, GROUP, WIDTH, DEPTH = 4, 4, 4, 4
WEIGHT, CLIP, STABILISER = 0.5, 0.2, 1e-2


def leaf_lengths(log_p: list[Tensor], levels: list[Level]) -> Tensor:
    """Eq. 3 for each path to a leaf, and minus infinity for the other nodes: [root, node of any level]."""
    lengths = along_paths([chance.exp() for chance in along_paths(log_p, levels)], levels)
    inner = [own.scatter(1, below.parents, -torch.inf) for own, below in zip(lengths, levels[1:], strict=False)]
    return torch.cat([*inner, lengths[-1]], 1)


def tree_reward(lengths: Tensor) -> Tensor:
    """Eq. 5, with η = 1."""
    return lengths.logsumexp(-1)


def gto_loss(student: Eagle, reference: Eagle, text: Text) -> Tensor:
    """The roots must come in groups of neighbours."""
    levels, sources = DrafterWalk(student, text).grow(WIDTH, DEPTH)
    with torch.no_grad():
        lengths = leaf_lengths(TargetWalk(student, text).follow(levels), levels)
        rivals, _ = DrafterWalk(reference, text).grow(WIDTH, DEPTH)
        rival_lengths = leaf_lengths(TargetWalk(student, text).follow(rivals), rivals)
        gains = (tree_reward(lengths) - tree_reward(rival_lengths)).view(-1, GROUP)
        advantages = ((gains - gains.mean(1, keepdim=True)) / (gains.std(1, keepdim=True) + STABILISER)).flatten()
        before = DrafterWalk(reference, text).follow(levels)

    shifts = [picked(logs, level) - old for logs, level, old in zip(sources, levels, before, strict=True)]
    means = torch.cat([total / depth for depth, total in enumerate(along_paths(shifts, levels), 1)], 1)
    ratios = means.gather(1, lengths.argmax(1, keepdim=True))[:, 0].exp()
    return -torch.minimum(ratios * advantages, ratios.clamp(1 - CLIP, 1 + CLIP) * advantages).mean()
