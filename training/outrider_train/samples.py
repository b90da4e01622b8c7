"""Sampled texts on disk, with what a student observed of each. The first few are held out."""

from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor

from .blocks import CLIP
from .files import write_atomically
from .sampling import Written
from .student import Batch, Student

INPUT_STEP = CLIP / 127
"""Inputs are stored in 8 bits, which is also how serving multiplies them."""


class Samples:
    def __init__(self, folder: Path, held_out: int, device: torch.device) -> None:
        self.folder, self.held_out, self.device = folder, held_out, device
        self.shards: list[dict[str, Tensor]] = []
        while self.next_file().exists():
            self.shards.append(torch.load(self.next_file(), mmap=True))

    def next_file(self) -> Path:
        return self.folder / f"samples-{len(self.shards)}.pt"

    def add(self, student: Student, written: Written) -> None:
        batch = student.batch_of(written.trace)
        shard = {"cool_from": written.cool_from, "mass": written.mass, "tokens": batch.pop("tokens")}
        shard["inputs"] = batch.pop("inputs").div_(INPUT_STEP).round_().to(torch.int8)
        shard |= {name: values.clamp(-6e4, 6e4).half() for name, values in batch.items()}
        shard = {name: values.cpu() for name, values in shard.items()}
        write_atomically(self.next_file(), lambda file: torch.save(shard, file))
        self.shards.append(torch.load(self.next_file(), mmap=True))

    @property
    def tokens(self) -> int:
        return sum(shard["tokens"].numel() for shard in self.shards)

    @property
    def shard_bytes(self) -> int:
        return sum(values.nbytes for values in self.shards[0].values())

    def ranked_vocabulary(self) -> Tensor:
        """Every token, the most expected first."""
        mass = torch.stack([shard["mass"] for shard in self.shards]).sum(0)
        return mass.argsort(descending=True, stable=True).to(self.device)

    def batch(self, texts: list[tuple[int, int]]) -> Batch:
        """Each text is named by its shard and its row."""
        names = self.shards[0].keys() - {"mass"}
        batch = {name: torch.stack([self.shards[s][name][row] for s, row in texts]).to(self.device) for name in names}
        batch["inputs"] = batch["inputs"].float().mul_(INPUT_STEP)
        return {name: values.float() if values.is_floating_point() else values for name, values in batch.items()}

    def held_out_texts(self) -> Iterator[Batch]:
        return (self.batch([(0, row)]) for row in range(self.held_out))

    def training_batches(self, size: int) -> Iterator[Batch]:
        """Without end, in a new order each time through."""
        texts = [(index, row) for index, shard in enumerate(self.shards) for row in range(len(shard["tokens"]))]
        texts = texts[self.held_out :]
        while True:
            for chosen in torch.randperm(len(texts)).split(size):
                yield self.batch([texts[index] for index in chosen.tolist()])
