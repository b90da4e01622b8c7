"""
One-sided SOAP (Vyas et al., arXiv:2409.11321): Adam in the eigenbasis of each matrix's gradients, on its input side.
A model's activations are strongly correlated, and this learns far more from a step than Adam does.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

MOMENTUM, SQUARES, COVARIANCE = 0.9, 0.99, 0.95
COVARIANCE_EVERY, BASIS_EVERY = 2, 40
MAX_SIDE = 4096
WEIGHT_DECAY = 0.05


class Soap:
    def __init__(self, parameters: Iterable[Tensor]) -> None:
        self.parameters = list(parameters)
        self.steps = 0
        self.slots: list[dict[str, Tensor]] = [
            {"momentum": torch.zeros_like(parameter), "squares": torch.zeros_like(parameter)}
            for parameter in self.parameters
        ]

    def state(self) -> dict[str, Any]:
        return {"steps": self.steps, "slots": self.slots}

    def restore(self, state: dict[str, Any]) -> None:
        self.steps, self.slots = state["steps"], state["slots"]

    def track(self, slot: dict[str, Tensor], gradient: Tensor) -> None:
        """Eigenvectors come in the order of their values, so `squares` still fits the new basis roughly."""
        if "covariance" not in slot:
            slot["covariance"] = gradient.new_zeros(gradient.shape[1], gradient.shape[1])
        if self.steps % COVARIANCE_EVERY == 0 or self.steps < BASIS_EVERY:
            slot["covariance"].addmm_(gradient.T, gradient, beta=COVARIANCE)
        if self.steps % BASIS_EVERY == 0 or self.steps in (1, 4, 10, 20):
            scaled = slot["covariance"] / slot["covariance"].trace().clamp(min=1e-30)
            scaled.diagonal().add_(1e-8)
            basis = torch.linalg.eigh(scaled).eigenvectors
            if "basis" in slot:
                slot["momentum"] = slot["momentum"] @ slot["basis"].T @ basis
            slot["basis"] = basis

    @torch.no_grad()
    def step(self, rate: float) -> None:
        self.steps += 1
        correction = (1 - SQUARES**self.steps) ** 0.5 / (1 - MOMENTUM**self.steps)
        for parameter, slot in zip(self.parameters, self.slots, strict=True):
            gradient, parameter.grad = parameter.grad, None
            if gradient is None:
                continue
            if gradient.ndim == 2:
                parameter.mul_(1 - rate * WEIGHT_DECAY)
                if gradient.shape[1] <= MAX_SIDE:
                    self.track(slot, gradient)
                    gradient = gradient @ slot["basis"]
            slot["momentum"].lerp_(gradient, 1 - MOMENTUM)
            slot["squares"].mul_(SQUARES).addcmul_(gradient, gradient, value=1 - SQUARES)
            update = slot["momentum"] / slot["squares"].sqrt().add_(1e-9)
            if "basis" in slot:
                parameter.addmm_(update, slot["basis"].T, alpha=-rate * correction)
            else:
                parameter.add_(update, alpha=-rate * correction)
