"""
The loss: KL divergence from the target's whole distribution, total variation, and a regression on its activations.
Total variation is the chance that a draft is rejected, but alone it has little gradient where the student is poor.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from .alignment import ALIGNMENTS
from .block_losses import block_loss
from .job import Job
from .sampling import TEMPERATURE
from .student import Batch, Student

COMMON_TOKENS, RARE_TOKENS = 2560, 512
KL_WEIGHT, VARIATION_WEIGHT, REGRESSION_WEIGHT = 0.4, 2.4, 2.0


@dataclass(frozen=True)
class Choices:
    """The whole head would cost more than the drafter, so a step takes its own tokens, common ones and a few more."""

    tokens: Tensor
    weight: Tensor
    bias: Tensor

    @staticmethod
    def draw(student: Student, batch: Batch, ranked_vocabulary: Tensor) -> "Choices":
        size = len(ranked_vocabulary)
        # Evenly in the logarithm of the rank, which is roughly by frequency.
        ranks = COMMON_TOKENS * (size / COMMON_TOKENS) ** torch.rand(RARE_TOKENS, device=ranked_vocabulary.device)
        chosen = [ranked_vocabulary[:COMMON_TOKENS], ranked_vocabulary[ranks.long().clamp(max=size - 1)]]
        tokens = torch.cat([*chosen, batch["tokens"].flatten()]).unique()
        weight, bias = student.head.rows(tokens)
        return Choices(tokens, weight / TEMPERATURE, bias / TEMPERATURE)

    def logs(self, final: Tensor) -> Tensor:
        """Their log-probabilities, after standardised final states."""
        return (functional.linear(final, self.weight) + self.bias).float().log_softmax(-1)


def distillation_loss(student: Student, batch: Batch, choices: Choices, job: Job) -> Tensor:
    predictions = student.predict(batch)
    positions = torch.cat([prediction.positions for prediction in predictions])
    final = torch.cat([prediction.final for prediction in predictions], 1)
    true_logs, logs = choices.logs(batch["final"]), choices.logs(final)
    truth = true_logs.exp()[:, positions]
    overlap = torch.minimum(logs.exp(), truth).sum(-1)
    losses = VARIATION_WEIGHT * (1 - overlap) - KL_WEIGHT * (truth * logs).sum(-1)
    loss = losses.mean()
    if job.block_losses:
        # The text ends before the token that its last position chooses, so the target's likeliest stands in there.
        following = torch.searchsorted(choices.tokens, batch["tokens"][:, 1:].contiguous())
        labels = torch.cat([following, true_logs[:, -1:].argmax(-1)], 1)[:, positions]
        rows = (losses, logs.gather(-1, labels[..., None])[..., 0], logs.argmax(-1) != labels)
        by_depth, log_q, wrong = (each.view(len(each), len(predictions), -1).mT for each in rows)
        loss = block_loss(by_depth, log_q, wrong, job.block_losses)
    for prediction in predictions:
        if prediction.regression is not None:
            loss = loss + REGRESSION_WEIGHT * prediction.regression * len(prediction.positions) / len(positions)
    if job.objective not in ALIGNMENTS:
        return loss
    # Beam search scores at temperature 1.
    log_q, log_p = ((TEMPERATURE * each).log_softmax(-1) for each in (logs, true_logs[:, positions]))
    return loss.lerp(ALIGNMENTS[job.objective](log_q, log_p, min(job.beams, len(choices.tokens))).mean(), job.alignment)
