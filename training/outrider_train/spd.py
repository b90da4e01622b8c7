"""
Mirror-SD's own drafter (§3.2 and §3.3), which reads tokens alone. Its layers are parallel tracks in two segments, and
the tracks meet only where a segment ends (SPD; Kim et al., 2025). Lookahead streams guess the tokens after the next in
the same pass (speculative streaming; Bhendawade et al., 2024). For training in minutes, the embeddings and the head are
the target's, a linear bridge joins the last layer to that head, and the streams enter at the embedding.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from .blocks import EPSILON, Mlp, SelfAttention, attend, rotate, unit
from .drafter import Drafter, Drafts, Heads, sees_draft
from .job import Job
from .least_squares import LeastSquares
from .student import Batch, Prediction
from .target import Target, Trace

SEGMENTS, SEGMENT_LAYERS = 2, 2
MAX_HEAD_SIZE, ROPE_THETA = 64, 1e4
STREAM_SHARE = 0.4
"""Of the positions that train one stream, the share that train the next."""
STREAM_TOKEN_GAIN = 0.3
"""A token says less about later ones than about the next."""


class Layer(nn.Module):
    """One track's part of a layer."""

    def __init__(self, width: int, heads: Heads, inner: int) -> None:
        super().__init__()
        self.input_layernorm = nn.RMSNorm(width, EPSILON)
        self.self_attn = SelfAttention(width, width, heads.queries, heads.keys, heads.size)
        self.post_attention_layernorm = nn.RMSNorm(width, EPSILON)
        self.mlp = Mlp(width, inner)

    def forward(self, x: Tensor, positions: Tensor, frequencies: Tensor, mask: Tensor) -> Tensor:
        query, key, value = self.self_attn.project(self.input_layernorm(x))
        attended = attend(rotate(query, positions, frequencies), rotate(key, positions, frequencies), value, mask)
        x = x + self.self_attn.o_proj(attended)
        result: Tensor = x + self.mlp(self.post_attention_layernorm(x))
        return result


class Spd(Drafter):
    def __init__(self, target: Target, job: Job) -> None:
        width = target.model.hidden_size
        size = min(MAX_HEAD_SIZE, width // 8 * 2)
        count = max(1, width // (6 * size * job.tracks))
        heads = Heads(count, count, size, ROPE_THETA)
        super().__init__(target, {"inputs": 1}, job.text_length, heads)
        self.states = []
        self.tracks, self.streams = job.tracks, job.streams
        inner = max(8, width // (16 * job.tracks) * 8)
        self.layers = nn.ModuleList(Layer(width, heads, inner) for _ in range(SEGMENTS * SEGMENT_LAYERS * job.tracks))
        """By depth, then by track."""
        for layer in list(self.layers)[:: job.tracks]:
            assert isinstance(layer, Layer)
            layer.self_attn.favour_recent()
        self.stream_gains = nn.ParameterList(torch.full((width,), STREAM_TOKEN_GAIN) for _ in range(job.streams))
        self.stream_offsets = nn.ParameterList(torch.randn(width) for _ in range(job.streams))
        self.norm = nn.RMSNorm(width, EPSILON)
        self.bridge = nn.Linear(width, width)

    def observe(self, trace: Trace) -> Batch:
        """It reads nothing of the target's."""
        return {"inputs": torch.zeros_like(trace.final[..., :1]), "final": trace.final}

    def warm_start(self, batches: Callable[[], Iterable[Batch]], vocabulary: Tensor) -> None:
        fit = LeastSquares((100.0,))
        for batch in batches():
            fit.add([unit(self.target.embedding[batch["tokens"]])], batch["final"])
        fit.solve_into(self.bridge)
        # Each stream starts in a direction that the bridge hardly reads, so that it marks a row and guesses nothing.
        unread = torch.linalg.svd(self.bridge.weight).Vh.flip(0)
        for offset, direction in zip(self.stream_offsets, unread, strict=False):
            offset.copy_(unit(direction))

    def fitted(self) -> list[Any]:
        return [self.bridge]

    def depth_shares(self) -> list[float]:
        """Here a depth is a stream."""
        return [STREAM_SHARE ** (stream + 1) for stream in range(self.streams)]

    def read(self, tokens: Tensor, streams: Drafts) -> list[Prediction]:
        """The main stream at every position, then each lookahead stream at its origins."""
        length = tokens.shape[1]
        embedded, text = unit(self.target.embedding[tokens]), torch.arange(length, device=tokens.device)
        rows, places = [embedded], [text]
        for stream, count in enumerate(streams.counts):
            origins = streams.origins[:count]
            rows.append(embedded[:, origins] * self.stream_gains[stream] + self.stream_offsets[stream])
            places.append(origins + stream + 1)
        mask = streams.sees_text(text, length)
        if streams.counts:
            ahead = streams.rows()
            lookahead = torch.cat([streams.sees_text(ahead[0], length), sees_draft(ahead, ahead)], 1)
            mask = torch.cat([functional.pad(mask, (0, len(lookahead))), lookahead])

        x, positions, layers = torch.cat(rows, 1), torch.cat(places), iter(self.layers)
        for _ in range(SEGMENTS):
            tracks = [x] * self.tracks
            for _ in range(SEGMENT_LAYERS):
                tracks = [next(layers)(track, positions, self.frequencies, mask) for track in tracks]
            x = x + sum(track - x for track in tracks)
        finals = self.bridge(self.norm(x)).float().split([len(each) for each in places], 1)
        return [Prediction(final, each) for final, each in zip(finals, places, strict=True)]

    def predict(self, batch: Batch) -> list[Prediction]:
        tokens = batch["tokens"]
        predictions = self.read(tokens, Drafts.draw(tokens.shape[1], self.depth_shares(), tokens.device))
        for each in predictions:
            each.regression = functional.smooth_l1_loss(each.final, batch["final"][:, each.positions])
        return predictions

    def draft(self, batch: Batch, drafts: Drafts) -> list[Prediction]:
        final = self.read(batch["tokens"], Drafts(drafts.origins, []))[0].final
        places = [drafts.origins[:count] + 1 + depth for depth, count in enumerate(drafts.counts)]
        return [Prediction(final[:, each], each) for each in places]

    def describe(self) -> dict[str, Any]:
        shape = {"tracks": self.tracks, "streams": self.streams, "num_hidden_layers": SEGMENTS * SEGMENT_LAYERS}
        return {**super().describe(), **shape}
