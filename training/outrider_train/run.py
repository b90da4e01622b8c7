"""One training run: sample, then train, within the job's minutes. It goes on from whatever its work folder holds."""

import math
import random
import shutil
import time
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import torch
from torch import Tensor

from .devices import choose_device, mixed_precision
from .eagle import Fusing
from .evaluation import Evaluation
from .files import write_atomically
from .job import Job
from .objective import Objective
from .optimiser import Optimiser
from .samples import Samples
from .sampling import write_texts
from .speculator import read_speculator, write_speculator
from .student import Batch
from .students import STUDENTS
from .target import Target

SAMPLING_SHARE = 0.35
MAX_TEXTS_AT_ONCE, CACHE_BYTES = 64, 1.5e9
TEXTS_A_STEP = 3
VOCABULARY = 8192
WARM_START_TOKENS = 120_000
SAVE_SECONDS, EVALUATIONS = 60, 6


class Run:
    def __init__(self, job: Job) -> None:
        self.job, self.work, self.budget = job, Path(job.work), 60 * job.minutes
        self.device = choose_device(job.device)
        torch.set_num_threads(job.threads)
        torch.set_flush_denormal(True)
        torch.manual_seed(job.seed)
        random.Random(job.seed).shuffle(job.openings)
        self.target = Target(job, self.device)
        self.student = STUDENTS[job.drafter](self.target, job).to(self.device)
        self.optimiser = Optimiser(self.student, job.learning_rate)
        model = job.architecture
        text_bytes = 4 * 2 * model.layers * model.kv_width * job.text_length
        self.texts_at_once = int(min(MAX_TEXTS_AT_ONCE, max(8, CACHE_BYTES // text_bytes)))
        self.samples = Samples(self.work, self.texts_at_once // 4, self.device)
        self.started = time.monotonic()
        self.sampling_seconds = 0.0
        self.checkpoint = self.work / "checkpoint.pt"
        if self.checkpoint.exists():
            self.resume()
        elif job.start:
            read_speculator(Path(job.start), self.student, whole=not job.converts)

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.started

    def say(self, message: str) -> None:
        print(f"{self.seconds / 60:5.1f} of {self.job.minutes:g} min: {message}", flush=True)

    def save(self) -> None:
        clock = {"seconds": self.seconds, "sampling_seconds": self.sampling_seconds, "steps": self.optimiser.steps}
        state = {**clock, "student": self.student.state_dict(), "optimiser": self.optimiser.adam.state_dict()}
        write_atomically(self.checkpoint, lambda file: torch.save(state, file))

    def resume(self) -> None:
        state = torch.load(self.checkpoint, map_location=self.device)
        self.student.load_state_dict(state["student"])
        self.optimiser.adam.load_state_dict(state["optimiser"])
        self.optimiser.steps = state["steps"]
        self.started -= state["seconds"]
        self.sampling_seconds = state["sampling_seconds"]
        self.say(f"resumed with {self.samples.tokens:,} tokens sampled and {self.optimiser.steps} steps done")

    def openings(self, first: int) -> list[list[int]]:
        """
        Each opening is used whole once, and from then on by its first half. Held-out texts get half too, since they
        are scored on what the target writes. They share no opening with the rest if there are enough.
        """
        job, held_out = self.job, self.samples.held_out
        reserved = held_out if len(job.openings) >= 4 * held_out else 0
        pool, half = job.openings[reserved:], job.text_length // 2

        def opening(index: int) -> list[int]:
            if index < held_out:
                return job.openings[index % len(job.openings)][:half]
            repeat, place = divmod(index - held_out, len(pool))
            return pool[place][: half if repeat else None]

        return [opening(index) for index in range(first, first + self.texts_at_once)]

    def preamble(self) -> Tensor:
        """
        Learned positions colour the features, so every other batch follows earlier texts, to show the student the
        rest of the context. Merely numbering a text from further on makes GPT-2 repeat one token.
        """
        shards, room = self.samples.shards, self.job.architecture.context_length - self.job.text_length
        if len(shards) % 2 == 0 or self.target.learned_positions is None or self.student.reads_whole_context:
            return torch.empty(0)
        return shards[-1]["tokens"][self.samples.held_out :].flatten()[: room * (3 - len(shards) // 2 % 3) // 3]

    def has_room(self) -> bool:
        needed = self.samples.shard_bytes
        within_cap = needed * (len(self.samples.shards) + 1) <= self.job.disk_bytes
        return within_cap and shutil.disk_usage(self.work).free > 2 * needed + 1e9

    def sample(self) -> None:
        job, samples = self.job, self.samples
        self.say(f"the target is writing texts, {self.texts_at_once} at a time")
        while not samples.shards or self.seconds * (1 + 0.5 / len(samples.shards)) < SAMPLING_SHARE * self.budget:
            if samples.shards and not self.has_room():
                self.say("the samples fill the disk space that they may take")
                break
            torch.manual_seed(job.seed * 100_003 + job.earlier_runs * 15_485_863 + len(samples.shards))
            openings = self.openings(len(samples.shards) * self.texts_at_once)
            with mixed_precision(self.device):
                written = write_texts(self.target, openings, job.text_length, self.student.states, self.preamble())
            if not samples.shards and not job.start:
                self.student.calibrate(written.trace)
            # Saved first, since samples mean nothing without the scales that they were stored in.
            self.sampling_seconds = self.seconds
            self.save()
            samples.add(self.student, written)
            del written
            self.say(f"sampled {samples.tokens:,} tokens")

    @torch.no_grad()
    def warm_start(self, vocabulary: Tensor) -> None:
        torch.manual_seed(self.job.seed)
        count = min(WARM_START_TOKENS, self.samples.tokens) // (TEXTS_A_STEP * self.job.text_length)

        def batches() -> Iterator[Batch]:
            return islice(self.samples.training_batches(TEXTS_A_STEP), count)

        if not self.job.start:
            self.student.warm_start(batches, vocabulary)
        elif self.job.converts and isinstance(self.student, Fusing):
            self.student.start_deeper(batches)

    def progress(self, reserve: float) -> float:
        """How much of the training is done. `reserve` seconds are left for the last evaluation."""
        by_time = (self.seconds - self.sampling_seconds) / max(1e-3, self.budget - reserve - self.sampling_seconds)
        return max(by_time, self.optimiser.steps / (self.job.steps or math.inf))

    def train(self, ranked: Tensor, evaluation: Evaluation, reserve: float) -> None:
        optimiser, objective = self.optimiser, Objective(self.student, self.job, ranked)
        saved_at, evaluated = self.seconds, int(EVALUATIONS * self.progress(reserve))
        torch.manual_seed(self.job.seed + optimiser.steps)
        for batch in self.samples.training_batches(TEXTS_A_STEP):
            progress = self.progress(reserve)
            if progress >= 1:
                break
            with mixed_precision(self.device):
                loss = objective(batch)
            optimiser.step(loss, progress)
            due = int(EVALUATIONS * progress) > evaluated
            if due or self.seconds - saved_at > SAVE_SECONDS:
                self.save()
                saved_at = self.seconds
                self.say(f"step {optimiser.steps}, loss {loss.item():.3f}{objective.note}")
            if due:
                evaluated = int(EVALUATIONS * progress)
                self.say(evaluation.run()[1])

    def finish(self) -> None:
        job = self.job
        if self.optimiser.steps == 0:
            self.sample()
        ranked = self.samples.ranked_vocabulary()
        evaluation = Evaluation(self.student, self.samples.held_out_texts(), ranked[:VOCABULARY])
        before = self.seconds
        self.say(evaluation.run()[1])
        reserve = 1.5 * (self.seconds - before)
        if self.optimiser.steps == 0:
            self.warm_start(ranked[:VOCABULARY])
        self.train(ranked, evaluation, reserve)
        if self.optimiser.steps == 0:
            raise TimeoutError("sampling left no time to train; run it again with more --minutes")
        figures, words = evaluation.run()
        record = {"sampled_tokens": self.samples.tokens, "steps": self.optimiser.steps, "held_out": figures}
        config = {**job.config, **self.student.describe()}
        config["training"] |= record
        write_speculator(Path(job.out), self.student, ranked[:VOCABULARY], config)
        self.say(words)
