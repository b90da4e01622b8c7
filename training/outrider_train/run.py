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

from .condenser import Condenser
from .devices import choose_device, mixed_precision
from .eagle import Fusing
from .evaluation import Evaluation
from .files import write_atomically
from .host import Host
from .job import Job
from .native_sampler import NativeSampler
from .objective import Objective
from .optimiser import Optimiser
from .samples import HELD_OUT, Samples
from .sampling import PytorchSampler, Sampler
from .speculator import read_speculator, write_speculator
from .student import Batch
from .students import STUDENTS
from .target import Target

MIN_TEXTS = 2 * HELD_OUT
"""This many are sampled, whatever the limits on time and disk space."""
AIMING_TEXTS = HELD_OUT + 128
"""A condenser is aimed once there are this many, or sooner if the time or the disk space runs out."""
TEXTS_A_STEP = 3
VOCABULARY = 8192
WARM_START_TOKENS = 120_000
SAVE_SECONDS, EVALUATIONS = 60, 6


class Run:
    def __init__(self, job: Job, host: Host) -> None:
        self.job, self.host, self.work, self.budget = job, host, Path(job.work), 60 * job.minutes
        self.device = choose_device(job.device)
        torch.set_num_threads(job.threads)
        torch.set_flush_denormal(True)
        torch.manual_seed(job.seed)
        random.Random(job.seed).shuffle(job.openings)
        self.target = Target(job, self.device, lambda: host.set_up("convert"))
        self.student = STUDENTS[job.drafter](self.target, job).to(self.device)
        self.optimiser = Optimiser(self.student, job.learning_rate)
        self.sampler = self.choose_sampler()
        self.samples = Samples(self.work, self.device)
        self.started = time.monotonic()
        self.sampling_seconds = 0.0
        self.checkpoint = self.work / "checkpoint.pt"
        if self.checkpoint.exists():
            self.resume()
        elif job.start:
            read_speculator(Path(job.start), self.student, whole=not job.converts)

    def choose_sampler(self) -> Sampler:
        job = self.job
        if job.sampler == "native" or (job.sampler == "auto" and self.device.type == "cpu"):
            return NativeSampler(self.student, job, self.host)
        return PytorchSampler(self.target, job.text_length, self.student.states)

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.started - self.host.setup_seconds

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
        job, held_out = self.job, HELD_OUT
        reserved = held_out if len(job.openings) >= 4 * held_out else 0
        pool, half = job.openings[reserved:], job.text_length // 2

        def opening(index: int) -> list[int]:
            if index < held_out:
                return job.openings[index % len(job.openings)][:half]
            repeat, place = divmod(index - held_out, len(pool))
            return pool[place][: half if repeat else None]

        return [opening(index) for index in range(first, first + self.sampler.texts_at_once)]

    def preamble(self) -> Tensor:
        """
        Learned positions colour the features, so every other batch follows earlier texts, to show the student the
        rest of the context. Merely numbering a text from further on makes GPT-2 repeat one token.
        """
        shards, room = self.samples.shards, self.job.architecture.context_length - self.job.text_length
        if shards % 2 == 0 or self.target.learned_positions is None or self.student.reads_whole_context:
            return torch.empty(0)
        earlier = self.samples.shard(shards - 1)["tokens"][HELD_OUT if shards == 1 else 0 :]
        return earlier.flatten()[: room * (3 - shards // 2 % 3) // 3].clone()

    def has_room(self) -> bool:
        sizes = self.samples.shard_bytes()
        within_cap = sum(sizes) + sizes[-1] <= self.job.disk_bytes
        return within_cap and shutil.disk_usage(self.work).free > 2 * sizes[-1] + 1e9

    def has_time(self) -> bool:
        """Whether half of another batch would be written within the sampling's share of the time."""
        return self.seconds * (1 + 0.5 / self.samples.shards) < self.job.sampling_share * self.budget

    def end_sampling_step(self) -> None:
        self.sampling_seconds = self.seconds
        self.save()

    def sample_batch(self) -> None:
        job, samples, before = self.job, self.samples, (self.seconds, self.samples.tokens)
        torch.manual_seed(job.seed * 100_003 + job.earlier_runs * 15_485_863 + samples.shards)
        written = self.sampler.write(self.openings(len(samples.texts)), self.preamble())
        if not samples.shards and not job.start:
            self.student.calibrate(written.traces())
        # Saved first, since samples mean nothing without the scales that they were stored in.
        self.end_sampling_step()
        samples.add(self.student, written)
        rate = (samples.tokens - before[1]) / (self.seconds - before[0])
        self.say(f"sampled {samples.tokens:,} tokens, at {rate:,.0f} a second")

    def condense(self, condenser: Condenser) -> None:
        self.sampler.release()
        if not condenser.is_aimed:
            self.say("choosing what to keep of each layer's keys and values")
            torch.manual_seed(self.job.seed)
            self.samples.aim(condenser, self.student.head.balance**2)
            # Saved first, since condensed samples mean nothing without their condenser.
            self.end_sampling_step()
        self.samples.condense(condenser)

    @torch.no_grad()
    def sample(self) -> None:
        samples, condenser = self.samples, self.student.condenser
        self.say(f"the target is writing texts, {self.sampler.texts_at_once} at a time ({self.sampler.name})")
        while len(samples.texts) < MIN_TEXTS:
            self.sample_batch()
        if condenser:
            while not condenser.is_aimed and len(samples.texts) < AIMING_TEXTS and self.has_time() and self.has_room():
                self.sample_batch()
            self.condense(condenser)
        while self.has_time():
            if not self.has_room():
                self.say("the samples fill the disk space that they may take")
                break
            self.sample_batch()
        self.sampler.release()
        self.sampling_seconds = self.seconds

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
            # The first step is saved so that a killed run does not repeat the warm start.
            if due or optimiser.steps == 1 or self.seconds - saved_at > SAVE_SECONDS:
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
        config["training"] |= {"sampler": self.sampler.name, **record}
        write_speculator(Path(job.out), self.student, ranked[:VOCABULARY], config)
        self.say(words)
