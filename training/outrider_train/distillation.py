"""
The loss: KL divergence from the target's whole distribution, total variation, and a regression on its activations.
Total variation is the chance that a draft is rejected, but alone it has little gradient where the student is poor.
"""

import torch
from torch import Tensor
from torch.nn import functional

from .alignment import ALIGNMENTS
from .job import Job
from .sampling import TEMPERATURE
from .student import Batch, Student

COMMON_TOKENS, RARE_TOKENS = 2560, 512
KL_WEIGHT, VARIATION_WEIGHT, REGRESSION_WEIGHT = 0.4, 2.4, 2.0


def loss_of(student: Student, batch: Batch, ranked_vocabulary: Tensor, job: Job) -> Tensor:
    """The whole head would cost more than the drafter, so a step takes its own tokens, common ones and a few more."""
    size = len(ranked_vocabulary)
    # Evenly in the logarithm of the rank, which is roughly by frequency.
    ranks = COMMON_TOKENS * (size / COMMON_TOKENS) ** torch.rand(RARE_TOKENS, device=ranked_vocabulary.device)
    chosen = [ranked_vocabulary[:COMMON_TOKENS], ranked_vocabulary[ranks.long().clamp(max=size - 1)]]
    weight, bias = student.head.rows(torch.cat([*chosen, batch["tokens"].flatten()]).unique())
    weight, bias = weight / TEMPERATURE, bias / TEMPERATURE

    predictions = student.predict(batch)
    positions = torch.cat([prediction.positions for prediction in predictions])
    final = torch.cat([prediction.final for prediction in predictions], 1)
    true_logits = functional.linear(batch["final"], weight) + bias
    truth = true_logits.softmax(-1)[:, positions]
    logs = (functional.linear(final, weight) + bias).float().log_softmax(-1)
    overlap = torch.minimum(logs.exp(), truth).sum(-1)
    loss = (VARIATION_WEIGHT * (1 - overlap) - KL_WEIGHT * (truth * logs).sum(-1)).mean()
    for prediction in predictions:
        if prediction.regression is not None:
            loss = loss + REGRESSION_WEIGHT * prediction.regression * len(prediction.positions) / len(positions)
    if job.objective not in ALIGNMENTS:
        return loss
    # Beam search scores at temperature 1.
    log_q, log_p = ((TEMPERATURE * each.float()).log_softmax(-1) for each in (logs, true_logits[:, positions]))
    return loss.lerp(ALIGNMENTS[job.objective](log_q, log_p, min(job.beams, len(bias))).mean(), job.alignment)
