"""Mirror-SD's early-exit adapters (App. E.2): H to H/2, ReLU, back to H, then the target's head. Three at once."""

from typing import Any

import torch
from torch import nn

from .job import Job
from .student import Batch, Prediction, Student
from .target import Target


class EarlyExit(Student):
    def __init__(self, target: Target, job: Job) -> None:
        width, layers = target.model.hidden_size, target.model.layers
        states = sorted({max(1, round(layers * quarter / 4)) for quarter in (1, 2, 3)})
        super().__init__(target, {"inputs": len(states) * width})
        self.states = states
        self.adapters = nn.ModuleList(
            nn.Sequential(nn.Linear(width, width // 2), nn.ReLU(), nn.Linear(width // 2, width)) for _ in states
        )

    def predict(self, batch: Batch) -> list[Prediction]:
        inputs = batch["inputs"]
        positions = torch.arange(inputs.shape[1], device=inputs.device)
        states = zip(self.adapters, inputs.chunk(len(self.states), -1), strict=True)
        return [Prediction(adapter(state).float(), positions) for adapter, state in states]

    def describe(self) -> dict[str, Any]:
        return {"states": self.states}
