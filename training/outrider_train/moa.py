"""
Mixture of Attentions (Zimmer et al., 2025): layer self-attention over the target's keys and values, self-attention
over the tokens, and cross-attention from the second into the first. With TLI 1 the target's own last layer follows.

Each layer has projections of its own into and out of a narrow layer self-attention, which costs far less than the
paper's. The paper's mask cuts a text into blocks of K; here blocks overlap and thin out with depth, as drafts do.

The paper's drafter is as wide as its target. A narrow one has a last projection out to the target's width, and its
projections into the layer self-attention are a `Condenser`.
"""

from collections.abc import Callable, Iterable
from itertools import islice
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from .blocks import EPSILON, Mlp, SelfAttention, attend, by_head, recency_bias, rotate, silent, unit
from .condenser import Condenser
from .drafter import Drafter, Drafts, Heads, sees_draft
from .job import Architecture, Job
from .least_squares import LeastSquares, principal_code
from .student import Batch, Prediction
from .target import Target, Trace

MIN_K, MAX_K = 5, 15
INLET_BATCHES = 32
ROPE_THETA = 1e4
SUMMARY_WIDTHS = 4
"""A narrow drafter keeps about this many times its own width of each token's keys and values."""


class LayerAttention(nn.Module):
    """Runs in the target, once for each committed token. It gives the cross-attention's keys and values."""

    def __init__(self, model: Architecture, summary: int, kv_heads: int) -> None:
        """All the layers together come to about `summary` channels. It gives keys and values for `kv_heads` heads."""
        super().__init__()
        size, inputs = model.head_size, 2 * model.kv_width
        heads = max(1, round(summary / model.layers / size))
        width = heads * size
        self.inlets = nn.ModuleList(nn.Linear(inputs, width) for _ in range(model.layers))
        self.input_layernorm = nn.RMSNorm(width, EPSILON)
        self.self_attn = SelfAttention(width, width, heads, heads, size)
        self.post_attention_layernorm = nn.RMSNorm(width, EPSILON)
        self.mlp = Mlp(width, width)
        self.norm = nn.RMSNorm(width, EPSILON)
        # One matrix is the mean over the layers of a projection for each.
        self.mean = nn.Linear(model.layers * width, 2 * kv_heads * size)
        self.mean.bias.data[: kv_heads * size] = recency_bias(kv_heads, 1, size)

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

    def take_in(self, cache: Tensor) -> Tensor:
        layers = zip(self.inlets, cache.chunk(len(self.inlets), -1), strict=True)
        return torch.cat([inlet(layer) for inlet, layer in layers], -1).float()

    def mix(self, taken_in: Tensor) -> Tensor:
        x = taken_in.flatten(0, 1).unflatten(1, (len(self.inlets), -1))
        queries, keys, values = self.self_attn.project(self.input_layernorm(x))
        x = x + self.self_attn.o_proj(attend(queries, keys, values, None))
        x = x + self.mlp(self.post_attention_layernorm(x))
        result: Tensor = self.norm(x).view_as(taken_in)
        return result


class Moa(Drafter):
    reads_cache = True

    def __init__(self, target: Target, job: Job) -> None:
        model = target.model
        hidden, size = model.hidden_size, model.head_size
        if job.width:
            width, heads, cross_keys = job.width, job.width // size, job.width // size
            summary = SUMMARY_WIDTHS * width
        else:
            width, heads, cross_keys = hidden, model.heads, model.kv_heads
            summary = 2 * model.kv_width
        widths = {"inputs": 2 * model.layers * model.kv_width}
        if job.tli:
            widths |= {"state": hidden, "last_cache": 2 * model.kv_width}
        keys = max(count for count in range(1, max(1, heads // 6) + 1) if heads % count == 0)
        super().__init__(target, widths, job.text_length, Heads(heads, keys, size, ROPE_THETA))
        self.tli = job.tli
        self.reads_whole_context = job.tli > 0
        self.predicted = "state" if job.tli else "final"
        self.states = [model.layers - 1] if job.tli else []
        self.layer_attn = LayerAttention(model, summary, cross_keys)
        self.input_layernorm = nn.RMSNorm(hidden, EPSILON)
        self.token_proj = nn.Linear(hidden, width, bias=False)
        self.self_attn = SelfAttention(hidden, width, heads, keys, size)
        self.self_attn.favour_recent()
        self.post_attention_layernorm = nn.RMSNorm(width, EPSILON)
        self.mlp = Mlp(width, width // 4)
        self.cross_norm = nn.RMSNorm(width, EPSILON)
        self.cross_query = nn.Linear(width, heads * size)
        self.cross_query.bias.data = recency_bias(heads, 1, size)
        self.cross_out = silent(heads * size, width)
        self.post_cross_norm = nn.RMSNorm(width, EPSILON)
        self.cross_mlp = Mlp(width, 2 * width)
        self.norm = nn.RMSNorm(width, EPSILON)
        self.output_proj = nn.Linear(width, hidden) if job.width else None
        if job.width:
            self.condenser = Condenser([each for each in self.layer_attn.inlets if isinstance(each, nn.Linear)])

    def mixed(self, inputs: Tensor) -> Tensor:
        """Condensed inputs have been through the inlets already."""
        return self.layer_attn.mix(inputs if self.condenser else self.layer_attn.take_in(inputs))

    def observe(self, trace: Trace) -> Batch:
        cache = trace.cache.permute(2, 4, 0, 1, 3, 5).flatten(2)
        batch = {"inputs": cache, "final": trace.final}
        if self.tli:
            last_cache = cache[..., -2 * self.target.model.kv_width :]
            batch |= {"state": trace.states[self.states[0]], "last_cache": last_cache}
        return batch

    def warm_start(self, batches: Callable[[], Iterable[Batch]], vocabulary: Tensor) -> None:
        """The cross-attention starts on the latest position, whose values start as a guess at the next state."""
        across, importance, into_code = self.layer_attn, self.head.balance**2, None
        early = islice(batches(), INLET_BATCHES)
        if self.output_proj is None:
            across.aim_inlets((batch["inputs"][:, :-1], batch[self.predicted][:, 1:]) for batch in early)
        else:
            width = self.output_proj.in_features
            into_code, out_of_code = principal_code((batch["final"][:, 1:] for batch in early), width, importance)
            self.output_proj.weight.copy_(out_of_code)
            self.output_proj.bias.zero_()
            importance = importance.new_ones(width)

        def wanted(batch: Batch, positions: Tensor | slice) -> Tensor:
            states = batch[self.predicted][:, positions]
            return states if into_code is None else functional.linear(states, into_code)

        first, second = LeastSquares(), LeastSquares()
        for batch in batches():
            token = unit(self.target.embedding[batch["tokens"][:, 1:]])
            first.add([self.mixed(batch["inputs"][:, :-1]), token], wanted(batch, slice(1, None)))
        keys = across.mean.out_features // 2
        values = nn.Linear(across.mean.in_features, keys).to(self.target.device)
        first.factor_into(values, None, importance)
        across.mean.weight[keys:], across.mean.bias[keys:] = values.weight, values.bias
        across.mean.weight[:keys] *= 0.3
        self.cross_query.weight *= 0.3
        for batch in islice(batches(), INLET_BATCHES):
            drafts = Drafts.draw(batch["tokens"].shape[1], self.depth_shares(), self.target.device)
            _, attended, positions = self.cross(batch, drafts)
            token = unit(self.target.embedding[batch["tokens"][:, positions]])
            second.add([attended, token], wanted(batch, positions))
        second.solve_into(self.cross_out, self.token_proj)
        self.norm.weight.fill_(second.output_size)

    def fitted(self) -> list[Any]:
        layers = [*self.layer_attn.inlets, self.layer_attn.mean, self.cross_out, self.token_proj, self.output_proj]
        return [layer for layer in layers if layer is not None]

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
        keys, values = by_head(self.layer_attn.mean(self.mixed(batch["inputs"])), size).chunk(2, 1)
        x = self.read_tokens(tokens, drafts)[:, positions]
        queries = rotate(by_head(self.cross_query(self.cross_norm(x)), size), positions, self.frequencies)
        keys = rotate(keys, text, self.frequencies)
        return x, attend(queries, keys, values, drafts.sees_text(origins, len(text))), positions

    def draft(self, batch: Batch, drafts: Drafts) -> list[Prediction]:
        x, attended, positions = self.cross(batch, drafts)
        x = x + self.cross_out(attended)
        state = self.norm(x + self.cross_mlp(self.post_cross_norm(x)))
        if self.output_proj is not None:
            state = self.output_proj(state).float()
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
        final: Tensor = self.scales["final"](target.final_norm(x))
        return final

    def describe(self) -> dict[str, Any]:
        return {
            **super().describe(),
            "tli": self.tli,
            **({"width": self.norm.weight.numel()} if self.condenser else {}),
        }
