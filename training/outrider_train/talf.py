"""
TALF, the tree-aware loss function (Algorithm 1 of the SALF and TALF paper): cross-entropy at every node of a tree that
the target has built, with no regression on features. The paper builds its trees once. Here each step builds its own,
from some positions of one text, and takes the mean over the nodes, so that the learning rate carries over.
"""

import torch
from torch import Tensor

from .eagle import Eagle
from .walks import DrafterWalk, TargetWalk, Text

ROOTS, WIDTH, DEPTH = 32, 4, 3


def talf_loss(student: Eagle, text: Text) -> Tensor:
    target, drafter = TargetWalk(student, text), DrafterWalk(student, text)
    levels, truths = target.grow(WIDTH, DEPTH)
    log_p = torch.cat([*truths, target.step(levels[-1])], 1)
    log_q = torch.cat([drafter.logs, *(drafter.step(level) for level in levels)], 1)
    return -(log_p.exp() * log_q).sum(-1).mean()
