"""
EAGLE-3 (Li et al., 2025): three of the target's hidden states, fused, and one decoder layer that is trained on its
own rollouts. For training in minutes, the inputs are standardised, the head is the target's, and the final state is
regressed a little too. The token has a linear path into the residual stream, and the output one back to the input,
so that least squares can make a first drafter of the whole. Its heads are few and wide, so that one can copy.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterable
from itertools import islice
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from .blocks import EPSILON, Mlp, SelfAttention, attend, rotate, unit
from .copying import CopyHead
from .drafter import Drafter, Drafts, Heads, sees_draft
from .job import Job
from .least_squares import LeastSquares
from .student import Batch, Prediction
from .target import Target

MAX_HEAD_SIZE = 192
ROPE_THETA = 1e6


class Layer(nn.Module):
    def __init__(self, width: int, heads: Heads) -> None:
        super().__init__()
        self.input_layernorm = nn.RMSNorm(width, EPSILON)
        self.hidden_norm = nn.RMSNorm(width, EPSILON)
        self.token_proj = nn.Linear(width, width, bias=False)
        self.self_attn = SelfAttention(2 * width, width, heads.queries, heads.keys, heads.size)
        self.self_attn.favour_recent()
        self.post_attention_layernorm = nn.RMSNorm(width, EPSILON)
        self.mlp = Mlp(width, 2 * width)


class Fusing(Drafter):
    """The fusion and the layer, which the block drafter has too."""

    def __init__(self, target: Target, job: Job) -> None:
        model = target.model
        size = min(MAX_HEAD_SIZE, model.hidden_size // 8 * 2)
        keys = model.hidden_size // (2 * size)
        heads = Heads(2 * keys, keys, size, ROPE_THETA)
        super().__init__(target, {"inputs": 3 * model.hidden_size}, job.text_length, heads)
        self.states = [model.layers // 4, 2 * model.layers // 3, model.layers]
        self.fc = nn.Linear(3 * model.hidden_size, model.hidden_size)
        self.midlayer = Layer(model.hidden_size, heads)
        self.norm = nn.RMSNorm(model.hidden_size, EPSILON)

    def embedded(self, batch: Batch) -> Tensor:
        return unit(self.target.embedding[batch["tokens"]])

    def warm_start(self, batches: Callable[[], Iterable[Batch]], vocabulary: Tensor) -> None:
        layer, fit = self.midlayer, LeastSquares()
        for batch in batches():
            fit.add([batch["inputs"][:, :-1], self.embedded(batch)[:, 1:]], batch["final"][:, 1:])
        fit.solve_into(self.fc, layer.token_proj)
        self.start_deeper(lambda: islice(batches(), 32))
        self.norm.weight.fill_(fit.output_size)
        CopyHead(self, layer.self_attn, self.frequencies, vocabulary).start(self.fc, list(islice(batches(), 24)))

    @abstractmethod
    def start_deeper(self, batches: Callable[[], Iterable[Batch]]) -> None:
        """The part of the warm start that is for the guesses after the first."""

    def fitted(self) -> list[Any]:
        return [self.fc, self.midlayer.token_proj]

    def after_attention(self, hidden: Tensor, token: Tensor, attended: Tensor) -> Tensor:
        layer = self.midlayer
        hidden = hidden + layer.token_proj(token) + layer.self_attn.o_proj(attended)
        result: Tensor = hidden + layer.mlp(layer.post_attention_layernorm(hidden))
        return result

    def describe(self) -> dict[str, Any]:
        return {**super().describe(), "states": self.states}


class Eagle(Fusing):
    def __init__(self, target: Target, job: Job) -> None:
        super().__init__(target, job)
        self.feedback = nn.Linear(target.model.hidden_size, target.model.hidden_size)

    def start_deeper(self, batches: Callable[[], Iterable[Batch]]) -> None:
        fit = LeastSquares()
        for batch in batches():
            from_token = self.midlayer.token_proj(self.embedded(batch))
            hidden = self.fc(batch["inputs"][:, :-2]) + from_token[:, 1:-1]
            fit.add([hidden], batch["final"][:, 2:] - from_token[:, 2:])
        fit.solve_into(self.feedback)

    def fitted(self) -> list[Any]:
        return [*super().fitted(), self.feedback]

    def depth_shares(self) -> list[float]:
        return [1, 0.35, 0.15, 0.06]

    def draft(self, batch: Batch, drafts: Drafts) -> list[Prediction]:
        layer, tokens = self.midlayer, batch["tokens"]
        length = tokens.shape[1] - 1
        hidden: Tensor = self.fc(batch["inputs"][:, :-1]).float()
        keys, values, predictions = [], [], []
        for depth, count in enumerate(drafts.counts):
            origins = drafts.origins[:count]
            # The first level reads the whole text, for its keys and values.
            positions = origins + depth if depth else torch.arange(length, device=tokens.device)
            if depth:
                hidden = self.feedback(hidden[:, :count]).float()
            token = layer.input_layernorm(self.target.embedding[tokens[:, positions + 1]])
            query, key, value = layer.self_attn.project(torch.cat([token, layer.hidden_norm(hidden)], -1))
            query = rotate(query, positions, self.frequencies)
            keys.append(rotate(key, positions, self.frequencies))
            values.append(value)
            mask = drafts.sees_text(origins, length)
            if depth:
                mask = torch.cat([mask, sees_draft(drafts.rows(depth, depth + 1), drafts.rows(1, depth + 1))], 1)
            else:
                query, token, hidden = query[:, :, origins], token[:, origins], hidden[:, origins]
            hidden = self.after_attention(hidden, token, attend(query, torch.cat(keys, 2), torch.cat(values, 2), mask))
            final, predicted = self.norm(hidden), origins + 1 + depth
            regression = functional.smooth_l1_loss(final, batch["final"][:, predicted])
            predictions.append(Prediction(final, predicted, regression))
        return predictions
