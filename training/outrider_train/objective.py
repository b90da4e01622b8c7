"""A step's loss, by `--objective`."""

from pathlib import Path

import torch
from torch import Tensor

from . import gto, talf, vsd
from .distillation import Choices, distillation_loss
from .eagle import Eagle
from .job import Job
from .speculator import read_speculator
from .student import Batch, Student
from .walks import Text

MARGIN = 8
"""No root is this near the text's end, so that no node passes the model's context."""


class Objective:
    def __init__(self, student: Student, job: Job, ranked_vocabulary: Tensor) -> None:
        self.student, self.job, self.ranked = student, job, ranked_vocabulary
        self.note = ""
        """More to say of the last step than its loss."""
        if job.objective == "gto" and job.start:
            self.reference = Eagle(student.target, job).to(student.target.device)
            read_speculator(Path(job.start), self.reference)

    def __call__(self, batch: Batch) -> Tensor:
        choices = Choices.draw(self.student, batch, self.ranked)
        on_trees = {"talf": self.talf, "gto": self.gto, "vsd": self.vsd}.get(self.job.objective)
        if on_trees is None:
            return distillation_loss(self.student, batch, choices, self.job)
        assert isinstance(self.student, Eagle)
        return on_trees(self.student, batch, choices)

    def text(self, student: Eagle, batch: Batch, choices: Choices, groups: int, size: int = 1) -> Text:
        """The batch's first, with roots in groups of neighbours."""
        tokens = batch["tokens"][0]
        starts = torch.randperm((len(tokens) - MARGIN) // size, device=tokens.device)[:groups] * size
        return Text.read(
            student, tokens, (starts[:, None] + torch.arange(size, device=tokens.device)).flatten(), choices
        )

    def talf(self, student: Eagle, batch: Batch, choices: Choices) -> Tensor:
        return talf.talf_loss(student, self.text(student, batch, choices, talf.ROOTS))

    def gto(self, student: Eagle, batch: Batch, choices: Choices) -> Tensor:
        loss = gto.gto_loss(student, self.reference, self.text(student, batch, choices, gto.GROUPS, gto.GROUP))
        return distillation_loss(student, batch, choices, self.job) + gto.WEIGHT * loss

    def vsd(self, student: Eagle, batch: Batch, choices: Choices) -> Tensor:
        loss, bound = vsd.vsd_loss(student, self.text(student, batch, choices, vsd.ROOTS))
        self.note = f", ELBO {bound:.2f}"
        return distillation_loss(student, batch, choices, self.job) + vsd.WEIGHT * loss
