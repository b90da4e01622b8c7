"""
AtSpeed's alignment losses (Lin et al., 2025, Eq. 4 and 8), for drafting beam search. Both look only at the drafter's
best K tokens at each position. The paper takes its positions from beam searches, and we from the sampled texts; so the
K-th sequence's probability is here that of the target's K-th token.
"""

from collections.abc import Callable

from torch import Tensor

Alignment = Callable[[Tensor, Tensor, int], Tensor]
"""From the drafter's and the target's log-probabilities, [..., token], and K: the loss at each position."""


def strict_alignment(log_q: Tensor, log_p: Tensor, beams: int) -> Tensor:
    """The reverse KL divergence less the density term. Their log q cancels."""
    best = log_q.topk(beams)
    last_kept = log_p.topk(beams).values[..., -1:]
    return (best.values.exp() * (last_kept - log_p.gather(-1, best.indices))).sum(-1)


def relaxed_alignment(log_q: Tensor, log_p: Tensor, beams: int) -> Tensor:
    """Total variation, with both normalised over those tokens."""
    best = log_q.topk(beams)
    return (best.values.softmax(-1) - log_p.gather(-1, best.indices).softmax(-1)).abs().sum(-1) / 2


ALIGNMENTS: dict[str, Alignment] = {"atspeed-s": strict_alignment, "atspeed-r": relaxed_alignment}
"""By `--objective`."""
