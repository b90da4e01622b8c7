"""Sampled texts on disk, with what a student observed of each. The first few are held out."""

from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path

import torch
from torch import Tensor

from .blocks import CLIP
from .condenser import Condenser
from .files import write_atomically
from .sampling import Written
from .student import Batch, Student

HELD_OUT = 16
INPUT_STEP = CLIP / 127
"""Inputs are stored in 8 bits, which is also how serving multiplies them."""
UNCONDENSED = "uncondensed"
"""A shard has this entry while its inputs wait for the student's condenser to be aimed."""

Shard = dict[str, Tensor]


@lru_cache(maxsize=2)
def mapped(file: Path) -> Shard:
    """Few files stay mapped, so that the pages which have been read do not pile up in this process."""
    shard: Shard = torch.load(file, mmap=True)
    return shard


def stored(name: str, values: Tensor) -> Tensor:
    if name == "inputs":
        return values.div_(INPUT_STEP).round_().to(torch.int8)
    return values.clamp(-6e4, 6e4).half() if values.is_floating_point() else values


class Samples:
    def __init__(self, folder: Path, device: torch.device) -> None:
        self.folder, self.device = folder, device
        self.texts: list[tuple[int, int]] = []
        """Each text's shard and row."""
        self.shards = self.tokens = 0
        self.uncondensed: list[int] = []
        """The shards whose inputs are still whole."""
        while self.file(self.shards).exists():
            self.take_in_next()

    def file(self, shard: int) -> Path:
        return self.folder / f"samples-{shard}.pt"

    def shard(self, index: int) -> Shard:
        return mapped(self.file(index))

    def take_in_next(self) -> None:
        shard = self.shard(self.shards)
        self.texts += [(self.shards, row) for row in range(len(shard["tokens"]))]
        self.tokens += shard["tokens"].numel()
        if UNCONDENSED in shard:
            self.uncondensed.append(self.shards)
        self.shards += 1

    def save(self, index: int, shard: Shard) -> None:
        # Windows cannot replace a file that is mapped.
        mapped.cache_clear()
        write_atomically(self.file(index), lambda file: torch.save(shard, file))

    def add(self, student: Student, written: Written) -> None:
        shard = {"cool_from": written.cool_from.cpu(), "mass": written.mass}
        first = 0
        for trace in written.traces():
            for name, values in student.batch_of(trace).items():
                piece = stored(name, values)
                if name not in shard:
                    shard[name] = torch.empty(len(written.cool_from), *piece.shape[1:], dtype=piece.dtype)
                shard[name][first : first + len(piece)] = piece
            first += len(trace.tokens)
        if student.condenser and not student.condenser.is_aimed:
            shard[UNCONDENSED] = torch.tensor(True)
        self.save(self.shards, shard)
        self.take_in_next()

    def aim(self, condenser: Condenser, importance: Tensor) -> None:
        """
        Aims a condenser at the final states of each position and of the next, on all but the held-out texts.
        `importance` weighs those states' channels.
        """
        starts: dict[int, int] = {}
        for index, row in self.texts[HELD_OUT:]:
            starts.setdefault(index, row)

        def read(channels: slice) -> list[Tensor]:
            # Each text's first position is unlike any other, and its last has no next.
            pieces = (self.shard(index)["inputs"][row:, 1:-1, channels] for index, row in starts.items())
            return [piece.flatten(0, 1).to(self.device, copy=True) for piece in pieces]

        finals = (
            self.shard(index)["final"][row:].to(self.device).float() * importance for index, row in starts.items()
        )
        condenser.aim(read, INPUT_STEP, [(final[:, 1:-1] + final[:, 2:]).flatten(0, 1) for final in finals])

    def condense(self, condenser: Condenser) -> None:
        """Replaces the inputs that are still whole by what an aimed condenser makes of them."""

        def condensed(whole: Shard) -> Shard:
            texts = (text.to(self.device).float().mul_(INPUT_STEP) for text in whole["inputs"])
            inputs = torch.stack([stored("inputs", condenser(text)).cpu() for text in texts])
            return {name: whole[name].clone() for name in whole.keys() - {"inputs", UNCONDENSED}} | {"inputs": inputs}

        while self.uncondensed:
            index = self.uncondensed.pop()
            self.save(index, condensed(self.shard(index)))

    def shard_bytes(self) -> list[int]:
        return [self.file(index).stat().st_size for index in range(self.shards)]

    def ranked_vocabulary(self) -> Tensor:
        """Every token, the most expected first."""
        mass = torch.stack([self.shard(index)["mass"].clone() for index in range(self.shards)]).sum(0)
        return mass.argsort(descending=True, stable=True).to(self.device)

    def batch(self, texts: list[tuple[int, int]]) -> Batch:
        """Each text is named by its shard and its row."""
        rows = [(self.shard(index), row) for index, row in texts]
        names = rows[0][0].keys() - {"mass"}
        batch = {name: torch.stack([shard[name][row] for shard, row in rows]).to(self.device) for name in names}
        batch["inputs"] = batch["inputs"].float().mul_(INPUT_STEP)
        return {name: values.float() if values.is_floating_point() else values for name, values in batch.items()}

    def held_out_texts(self) -> Iterator[Batch]:
        return (self.batch([text]) for text in self.texts[:HELD_OUT])

    def training_batches(self, size: int) -> Iterator[Batch]:
        """Without end, in a new order each time through."""
        texts = self.texts[HELD_OUT:]
        while True:
            for chosen in torch.randperm(len(texts)).split(size):
                yield self.batch([texts[index] for index in chosen.tolist()])
