"""The pieces that the target and the drafters are made of."""

import torch
from torch import Tensor, nn
from torch.nn import functional

EPSILON = 1e-6
CLIP = 8.0
"""Standardised inputs are cut off at this many standard deviations."""


def unit(x: Tensor) -> Tensor:
    """An RMS norm without a gain."""
    return functional.rms_norm(x.float(), x.shape[-1:], eps=EPSILON)


def by_head(x: Tensor, head_size: int) -> Tensor:
    """[batch, rows, width] to [batch, heads, rows, head_size]."""
    return torch.unflatten(x, -1, (-1, head_size)).transpose(1, 2)


def joined(x: Tensor) -> Tensor:
    return x.transpose(1, 2).flatten(2)


def rotate(x: Tensor, positions: Tensor, frequencies: Tensor) -> Tensor:
    """Rotary positions on [batch, heads, rows, head_size]."""
    angles = positions[:, None] * frequencies
    cos, sin = angles.cos().to(x.dtype), angles.sin().to(x.dtype)
    first, second = x.chunk(2, -1)
    return torch.cat([first * cos - second * sin, second * cos + first * sin], -1)


def attend(queries: Tensor, keys: Tensor, values: Tensor, mask: Tensor | None) -> Tensor:
    return joined(functional.scaled_dot_product_attention(queries, keys, values, mask, enable_gqa=True))


def recency_bias(heads: int, kv_heads: int, head_size: int) -> Tensor:
    """Given to queries and keys alike, this starts the first heads on the nearest rows and the last on all."""
    strength = (torch.linspace(1, 0, kv_heads) ** 2 * 48 / head_size**0.5).sqrt()
    bias = torch.zeros(kv_heads, head_size)
    bias[:, : head_size // 2] = strength[:, None]
    return bias.repeat_interleave(heads // kv_heads, 0).flatten()


def silent(inputs: int, outputs: int) -> nn.Linear:
    """A projection that starts by adding nothing."""
    linear = nn.Linear(inputs, outputs, bias=False)
    nn.init.zeros_(linear.weight)
    return linear


class SelfAttention(nn.Module):
    def __init__(self, inputs: int, outputs: int, heads: int, kv_heads: int, head_size: int) -> None:
        super().__init__()
        self.head_size = head_size
        self.q_proj = nn.Linear(inputs, heads * head_size)
        self.k_proj = nn.Linear(inputs, kv_heads * head_size)
        self.v_proj = nn.Linear(inputs, kv_heads * head_size)
        self.o_proj = silent(heads * head_size, outputs)

    def favour_recent(self) -> None:
        kv_heads = self.k_proj.out_features // self.head_size
        for linear in (self.q_proj, self.k_proj):
            linear.bias.data = recency_bias(linear.out_features // self.head_size, kv_heads, self.head_size)

    def project(self, x: Tensor) -> list[Tensor]:
        return [by_head(linear(x), self.head_size) for linear in (self.q_proj, self.k_proj, self.v_proj)]


class Mlp(nn.Module):
    def __init__(self, width: int, inner: int) -> None:
        super().__init__()
        self.gate_proj = nn.Linear(width, inner, bias=False)
        self.up_proj = nn.Linear(width, inner, bias=False)
        self.down_proj = silent(inner, width)

    def forward(self, x: Tensor) -> Tensor:
        result: Tensor = self.down_proj(functional.silu(self.gate_proj(x)) * self.up_proj(x))
        return result


class Standardiser(nn.Module):
    """Each channel's mean and standard deviation."""

    mean: Tensor
    spread: Tensor

    def __init__(self, width: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(width))
        self.register_buffer("spread", torch.ones(width))

    @staticmethod
    def moments(values: Tensor) -> Tensor:
        """
        Each text's variance and mean: [text, 2, channel]. It leaves out the first position, whose activations are
        unlike any other's.
        """
        mean = values[:, 1:].mean(1)
        return torch.stack([(values[:, 1:] - mean[:, None]).square_().mean(1), mean], 1)

    def fit(self, moments: Tensor) -> None:
        """Takes the `moments` of texts that are all of one length."""
        variances, means = moments.unbind(1)
        spread, self.mean = (variances.mean(0) + means.var(0, correction=0)).sqrt(), means.mean(0)
        self.spread = spread.clamp(min=1e-3 * float(spread.mean()) + 1e-12)

    def forward(self, values: Tensor) -> Tensor:
        return (values - self.mean).div_(self.spread)

    def undo(self, values: Tensor) -> Tensor:
        return self.mean + self.spread * values
