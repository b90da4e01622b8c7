"""Mirror-SD's early-exit adapters (App. E.2): H to H/2, ReLU, back to H, then the target's head. Three at once."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from .job import Job
from .least_squares import LeastSquares
from .student import Batch, Prediction, Student
from .target import Target

LIFT = 2.0
"""Standard deviations by which each unit starts above the ReLU's bend."""


class EarlyExit(Student):
    def __init__(self, target: Target, job: Job) -> None:
        width, layers = target.model.hidden_size, target.model.layers
        states = sorted({max(1, round(layers * quarter / 4)) for quarter in (1, 2, 3)})
        super().__init__(target, {"inputs": len(states) * width})
        self.states = states
        self.down = nn.ModuleList(nn.Linear(width, width // 2) for _ in states)
        self.up = nn.ModuleList(nn.Linear(width // 2, width) for _ in states)

    def warm_start(self, batches: Callable[[], Iterable[Batch]], vocabulary: Tensor) -> None:
        fits = [LeastSquares() for _ in self.states]
        for batch in batches():
            for fit, state in zip(fits, batch["inputs"].chunk(len(fits), -1), strict=True):
                fit.add([state], batch["final"])
        for fit, down, up in zip(fits, self.down, self.up, strict=True):
            assert isinstance(down, nn.Linear) and isinstance(up, nn.Linear)
            fit.factor_into(down, up, self.head.balance**2)
            down.bias.add_(LIFT)
            up.bias.sub_(LIFT * up.weight.sum(1))

    def fitted(self) -> list[Any]:
        return [*self.down, *self.up]

    def predict(self, batch: Batch) -> list[Prediction]:
        inputs = batch["inputs"]
        positions = torch.arange(inputs.shape[1], device=inputs.device)
        states = zip(self.down, self.up, inputs.chunk(len(self.states), -1), strict=True)
        return [Prediction(up(down(state).relu()).float(), positions) for down, up, state in states]

    def describe(self) -> dict[str, Any]:
        return {"states": self.states}
