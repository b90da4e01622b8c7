"""
A block-diffusion drafter in the manner of DFlash: an anchor and mask rows that all see each other, with the target's
features as the keys and values before them, so one pass guesses a whole block. It has EAGLE's layer, so that it can
start from a trained one. Each row guesses the token after its own, and a mask row's state is a linear guess from the
anchor's, which least squares can set. The features are hidden from the anchor's position on.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from .blocks import attend, rotate
from .drafter import Drafts
from .eagle import Fusing
from .job import Job
from .least_squares import LeastSquares
from .student import Batch, Prediction
from .target import Target

ANCHOR_SHARE = 0.4


class Block(Fusing):
    def __init__(self, target: Target, job: Job) -> None:
        super().__init__(target, job)
        width, self.depth = target.model.hidden_size, job.block_size - 1
        self.masks = nn.Embedding(self.depth - 1, width)
        self.ahead = nn.Linear(width, (self.depth - 1) * width)
        nn.init.normal_(self.masks.weight, std=0.02)
        self.fc.requires_grad_(not job.shares_features)

    def anchor_state(self, batch: Batch, origins: Tensor) -> Tensor:
        token = self.midlayer.input_layernorm(self.target.embedding[batch["tokens"][:, origins + 1]])
        state: Tensor = self.fc(batch["inputs"][:, origins]) + self.midlayer.token_proj(token)
        return state

    def start_deeper(self, batches: Callable[[], Iterable[Batch]]) -> None:
        fit = LeastSquares()
        for batch in batches():
            origins = torch.arange(batch["tokens"].shape[1] - self.depth, device=self.target.device)
            later = [batch["final"][:, origins + 1 + depth] for depth in range(1, self.depth)]
            fit.add([self.anchor_state(batch, origins)], torch.cat(later, -1))
        fit.solve_into(self.ahead)

    def fitted(self) -> list[Any]:
        return [*super().fitted(), self.ahead]

    def depth_shares(self) -> list[float]:
        return [ANCHOR_SHARE] * self.depth

    def draft(self, batch: Batch, drafts: Drafts) -> list[Prediction]:
        layer, tokens, origins = self.midlayer, batch["tokens"], drafts.origins[: drafts.counts[0]]
        count, text = len(origins), torch.arange(tokens.shape[1] - 1, device=tokens.device)
        # The text's rows, of which each block's anchor is one; then every block's first mask, second mask, and so on.
        masks = self.masks.weight.repeat_interleave(count, 0).expand(len(tokens), -1, -1)
        token = torch.cat([layer.input_layernorm(self.target.embedding[tokens[:, 1:]]), masks], 1)
        ahead = self.ahead(self.anchor_state(batch, origins)).chunk(self.depth - 1, -1)
        hidden = torch.cat([self.fc(batch["inputs"][:, :-1]), *ahead], 1).float()
        positions = torch.cat([text, *(origins + depth for depth in range(1, self.depth))])
        rows = torch.cat([origins, torch.arange(len(text), len(positions), device=tokens.device)])

        query, key, value = layer.self_attn.project(torch.cat([token, layer.hidden_norm(hidden)], -1))
        query, key = (rotate(each, positions, self.frequencies) for each in (query, key))
        owners = origins.repeat(self.depth)
        mask = torch.cat([drafts.sees_text(owners, len(text)), owners[:, None] == owners[count:]], 1)
        hidden = self.after_attention(hidden[:, rows], token[:, rows], attend(query[:, :, rows], key, value, mask))

        predictions = []
        for depth, final in enumerate(self.norm(hidden).split(count, 1)[: len(drafts.counts)]):
            predicted = origins + 1 + depth
            regression = functional.smooth_l1_loss(final, batch["final"][:, predicted])
            predictions.append(Prediction(final, predicted, regression))
        return predictions

    def describe(self) -> dict[str, Any]:
        return {**super().describe(), "block_size": self.depth + 1}
