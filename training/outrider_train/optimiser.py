import torch

from .student import Student

WARM_UP_STEPS = 10
FITTED_SHARE, VECTOR_SHARE = 0.12, 4
"""Of the rate: less for matrices that least squares has set, and more for gains and biases."""


class Optimiser:
    """AdamW, with a rate that falls to nothing as the run ends."""

    def __init__(self, student: Student, rate: float) -> None:
        self.rate = rate
        self.parameters = list(student.parameters())
        fitted = {layer.weight for layer in student.fitted()}
        matrices = [each for each in self.parameters if each.ndim == 2]
        groups = [
            {"params": [each for each in matrices if each not in fitted], "share": 1},
            {"params": [each for each in matrices if each in fitted], "share": FITTED_SHARE},
            {"params": [each for each in self.parameters if each.ndim == 1], "share": VECTOR_SHARE, "weight_decay": 0},
        ]
        self.adam = torch.optim.AdamW(groups, betas=(0.9, 0.99), weight_decay=0.05, fused=True)
        self.steps = 0

    def step(self, loss: torch.Tensor, progress: float) -> None:
        if not loss.isfinite():
            raise ArithmeticError(f"the loss is not finite at step {self.steps}")
        torch.autograd.backward(loss)
        torch.nn.utils.clip_grad_norm_(self.parameters, 1.0)
        self.steps += 1
        for group in self.adam.param_groups:
            group["lr"] = self.rate * group["share"] * min(self.steps / WARM_UP_STEPS, 1, 1.25 * (1 - progress))
        self.adam.step()
        self.adam.zero_grad()
