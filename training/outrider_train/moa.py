"""
Mixture of Attentions (Zimmer et al., 2025): layer self-attention over the target's keys and values, self-attention
over the tokens, and cross-attention from the second into the first. With TLI 1 the target's own last layer follows.

Each layer has projections of its own into and out of a narrow layer self-attention, which costs far less than the
paper's. The paper's mask cuts a text into blocks of K; here blocks overlap and thin out with depth, as drafts do.
"""

from collections.abc import Callable, Iterable
from itertools import islice
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from .blocks import EPSILON, Mlp, SelfAttention, attend, by_head, recency_bias, rotate, silent, unit
from .drafter import Drafter, Drafts, Heads, sees_draft
from .job import Architecture, Job
from .least_squares import LeastSquares
from .student import Batch, Prediction
from .target import Target, Trace

MIN_K, MAX_K = 5, 15
INLET_BATCHES = 32
ROPE_THETA = 1e4


class LayerAttention(nn.Module):
    """Runs in the target, once for each committed token. It gives the cross-attention's keys and values."""

    def __init__(self, model: Architecture) -> None:
        super().__init__()
        size, inputs = model.head_size, 2 * model.kv_width
        heads = max(1, round(inputs / model.layers / size))
        width = heads * size
        self.inlets = nn.ModuleList(nn.Linear(inputs, width) for _ in range(model.layers))
        self.input_layernorm = nn.RMSNorm(width, EPSILON)
        self.self_attn = SelfAttention(width, width, heads, heads, size)
        self.post_attention_layernorm = nn.RMSNorm(width, EPSILON)
        self.mlp = Mlp(width, width)
        self.norm = nn.RMSNorm(width, EPSILON)
        # One matrix is the mean over the layers of a projection for each.
        self.mean = nn.Linear(model.layers * width, inputs)
        self.mean.bias.data[: model.kv_width] = recency_bias(model.kv_heads, 1, size)

    def aim_inlets(self, pairs: Iterable[tuple[Tensor, Tensor]]) -> None:
        """Each takes the directions of its layer that vary most with the state that is to be predicted."""
        covariance = torch.zeros(())
        for cache, wanted in pairs:
            covariance = covariance + cache.flatten(0, 1).T @ wanted.flatten(0, 1)
        layers = zip(self.inlets, covariance.chunk(len(self.inlets)), cache.chunk(len(self.inlets), -1), strict=True)
        for inlet, part, sample in layers:
            assert isinstance(inlet, nn.Linear)
            directions = torch.linalg.svd(part).U[:, : inlet.out_features]
            spreads = (sample @ directions).std((0, 1)).clamp(min=0.1)
            inlet.weight[: len(spreads)] = (directions / spreads).T

    def mix(self, cache: Tensor) -> Tensor:
        layers = cache.flatten(0, 1).chunk(len(self.inlets), -1)
        x = torch.stack([inlet(layer) for inlet, layer in zip(self.inlets, layers, strict=True)], 1).float()
        queries, keys, values = self.self_attn.project(self.input_layernorm(x))
        x = x + self.self_attn.o_proj(attend(queries, keys, values, None))
        x = x + self.mlp(self.post_attention_layernorm(x))
        result: Tensor = self.norm(x).view(*cache.shape[:2], -1)
        return result


class Moa(Drafter):
    def __init__(self, target: Target, job: Job) -> None:
        model = target.model
        width, queries = model.hidden_size, model.heads * model.head_size
        widths = {"inputs": 2 * model.layers * model.kv_width}
        if job.tli:
            widths |= {"state": width, "last_cache": 2 * model.kv_width}
        keys = max(count for count in range(1, max(1, model.heads // 6) + 1) if model.heads % count == 0)
        super().__init__(target, widths, job.text_length, Heads(model.heads, keys, model.head_size, ROPE_THETA))
        self.tli = job.tli
        self.reads_whole_context = job.tli > 0
        self.predicted = "state" if job.tli else "final"
        self.states = [model.layers - 1] if job.tli else []
        self.layer_attn = LayerAttention(model)
        self.input_layernorm = nn.RMSNorm(width, EPSILON)
        self.token_proj = nn.Linear(width, width, bias=False)
        self.self_attn = SelfAttention(width, width, model.heads, keys, model.head_size)
        self.self_attn.favour_recent()
        self.post_attention_layernorm = nn.RMSNorm(width, EPSILON)
        self.mlp = Mlp(width, width // 4)
        self.cross_norm = nn.RMSNorm(width, EPSILON)
        self.cross_query = nn.Linear(width, queries)
        self.cross_query.bias.data = recency_bias(model.heads, 1, model.head_size)
        self.cross_out = silent(queries, width)
        self.post_cross_norm = nn.RMSNorm(width, EPSILON)
        self.cross_mlp = Mlp(width, 2 * width)
        self.norm = nn.RMSNorm(width, EPSILON)

    def observe(self, trace: Trace) -> Batch:
        cache = trace.cache.permute(2, 4, 0, 1, 3, 5).flatten(2)
        batch = {"inputs": cache, "final": trace.final}
        if self.tli:
            last_cache = cache[..., -2 * self.target.model.kv_width :]
            batch |= {"state": trace.states[self.states[0]], "last_cache": last_cache}
        return batch

    def warm_start(self, batches: Callable[[], Iterable[Batch]], vocabulary: Tensor) -> None:
        """The cross-attention starts on the latest position, whose values start as a guess at the next state."""
        model, across = self.target.model, self.layer_attn
        across.aim_inlets((b["inputs"][:, :-1], b[self.predicted][:, 1:]) for b in islice(batches(), INLET_BATCHES))
        first, second = LeastSquares(), LeastSquares()
        for batch in batches():
            token = unit(self.target.embedding[batch["tokens"][:, 1:]])
            first.add([across.mix(batch["inputs"][:, :-1]), token], batch[self.predicted][:, 1:])
        values = nn.Linear(across.mean.in_features, model.kv_width).to(self.target.device)
        first.factor_into(values, None, self.head.balance**2)
        across.mean.weight[model.kv_width :], across.mean.bias[model.kv_width :] = values.weight, values.bias
        across.mean.weight[: model.kv_width] *= 0.3
        self.cross_query.weight *= 0.3
        for batch in islice(batches(), INLET_BATCHES):
            drafts = Drafts.draw(batch["tokens"].shape[1], self.depth_shares(), self.target.device)
            _, attended, positions = self.cross(batch, drafts)
            token = unit(self.target.embedding[batch["tokens"][:, positions]])
            second.add([attended, token], batch[self.predicted][:, positions])
        second.solve_into(self.cross_out, self.token_proj)
        self.norm.weight.fill_(second.output_size)

    def fitted(self) -> list[Any]:
        return [*self.layer_attn.inlets, self.layer_attn.mean, self.cross_out, self.token_proj]

    def depth_shares(self) -> list[float]:
        return [0.8 * 0.5**depth for depth in range(int(torch.randint(MIN_K, MAX_K + 1, ())))]

    def read_tokens(self, tokens: Tensor, drafts: Drafts) -> Tensor:
        text = torch.arange(tokens.shape[1], device=tokens.device)
        token = self.input_layernorm(self.target.embedding[tokens])
        queries, keys, values = self.self_attn.project(token)
        queries, keys = rotate(queries, text, self.frequencies), rotate(keys, text, self.frequencies)
        attended = attend(queries, keys, values, drafts.sees_text(text, len(text)))
        x = self.token_proj(token).float() + self.self_attn.o_proj(attended)
        result: Tensor = x + self.mlp(self.post_attention_layernorm(x))
        return result

    def cross(self, batch: Batch, drafts: Drafts) -> tuple[Tensor, Tensor, Tensor]:
        """For every row of the drafts: its state before the cross-attention, what that finds, and its position."""
        size, tokens = self.target.model.head_size, batch["tokens"]
        text = torch.arange(tokens.shape[1], device=tokens.device)
        origins, depths = drafts.rows()
        positions = origins + 1 + depths
        keys, values = by_head(self.layer_attn.mean(self.layer_attn.mix(batch["inputs"])), size).chunk(2, 1)
        x = self.read_tokens(tokens, drafts)[:, positions]
        queries = rotate(by_head(self.cross_query(self.cross_norm(x)), size), positions, self.frequencies)
        keys = rotate(keys, text, self.frequencies)
        return x, attend(queries, keys, values, drafts.sees_text(origins, len(text))), positions

    def draft(self, batch: Batch, drafts: Drafts) -> list[Prediction]:
        x, attended, positions = self.cross(batch, drafts)
        x = x + self.cross_out(attended)
        state = self.norm(x + self.cross_mlp(self.post_cross_norm(x)))
        final = self.infer_last_layer(batch, state, drafts) if self.tli else state
        truth = batch[self.predicted][:, positions]
        errors = functional.smooth_l1_loss(state, truth, reduction="none").mean((0, 2))
        levels = zip(final.split(drafts.counts, 1), *(v.split(drafts.counts) for v in (positions, errors)), strict=True)
        return [Prediction(rows, predicted, error.mean()) for rows, predicted, error in levels]

    def infer_last_layer(self, batch: Batch, state: Tensor, drafts: Drafts) -> Tensor:
        """The layer sees the target's own keys and values up to the origin, and then those of the drafted rows."""
        target = self.target
        rows = origins, depths = drafts.rows()
        cached = by_head(self.scales["last_cache"].undo(batch["last_cache"]), target.model.head_size).chunk(2, 1)
        text = torch.arange(cached[0].shape[2], device=state.device)
        mask = torch.cat([text <= origins[:, None], sees_draft(rows, rows)], 1)

        def attend_all(queries: Tensor, keys: Tensor, values: Tensor, mask: Tensor | None) -> Tensor:
            keys, values = torch.cat([cached[0], keys], 2), torch.cat([cached[1], values], 2)
            return functional.scaled_dot_product_attention(queries, keys, values, mask)

        x = target.layer(self.states[0], self.scales["state"].undo(state), origins + 1 + depths, attend_all, mask)
        final: Tensor = self.scales["final"](target.norm("head", x))
        return final

    def describe(self) -> dict[str, Any]:
        return {**super().describe(), "tli": self.tli}
