"""What `outrider train` asks for. src/training/job.ts writes it."""

import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Architecture:
    """The target, as src/model/families/architecture.ts describes it."""

    hidden_size: int
    heads: int
    kv_heads: int
    head_size: int
    layers: int
    vocab_size: int
    context_length: int
    window: float
    norm: str
    epsilon: float
    activation: str
    gated: bool
    embedding: str
    final_norm: str
    head: str
    positions: dict[str, Any]

    @property
    def kv_width(self) -> int:
        return self.kv_heads * self.head_size

    @staticmethod
    def parse(fields: dict[str, Any]) -> "Architecture":
        return Architecture(
            hidden_size=fields["hiddenSize"],
            heads=fields["heads"],
            kv_heads=fields["kvHeads"],
            head_size=fields["headSize"],
            layers=len(fields["layers"]),
            vocab_size=fields["vocabSize"],
            context_length=fields["contextLength"],
            window=fields["window"] or math.inf,
            norm=fields["norm"],
            epsilon=fields["epsilon"],
            activation=fields["activation"],
            gated=len(fields["layers"][0]["up"]) == 2,
            embedding=fields["embedding"],
            final_norm=fields["finalNorm"],
            head=fields["head"],
            positions=fields["positions"],
        )


@dataclass(frozen=True)
class Job:
    architecture: Architecture
    checkpoint_files: list[str]
    converted: str
    """The folder of the target's weights in f32. The host fills it only when it is asked to."""
    sampler: str
    """What runs the target to write the texts: native, pytorch, or auto for native unless the device is a GPU."""
    precision: str
    """The precision of the target's weights in the native engine."""
    drafter: str
    tli: int
    width: int | None
    """The width of a moa drafter that is narrower than its target."""
    tracks: int
    streams: int
    block_size: int
    block_losses: list[str]
    objective: str
    beams: int
    alignment: float
    """The share of the loss that an AtSpeed objective takes."""
    start: str | None
    """The speculator to train further, if any."""
    converts: bool
    """Whether that is an eagle, which is to become a block drafter."""
    shares_features: bool
    """Whether it keeps an eagle's fusion as it is, so that one stream of features serves both."""
    earlier_runs: int
    openings: list[list[int]]
    """How the training texts begin. The target writes the rest of each."""
    text_length: int
    seed: int
    minutes: float
    sampling_share: float
    steps: int | None
    learning_rate: float
    device: str
    threads: int
    disk_bytes: float
    work: str
    out: str
    config: dict[str, Any]
    """The fields that config.json starts with."""

    @staticmethod
    def read(file: Path) -> "Job":
        fields = json.loads(file.read_text(encoding="utf-8"))
        return Job(**{**fields, "architecture": Architecture.parse(fields["architecture"])})
