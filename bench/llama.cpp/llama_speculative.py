"""Speculative decoding by llama.cpp's method, which its C interface leaves to the caller.

The drafter writes a greedy chain, until that is full or a guess is too unsure. The target checks the chain in one pass,
and samples on for as long as it agrees. The chain's length, the bar and the drafter's precision are tuned at the start.
"""

import itertools
import time
from dataclasses import dataclass, replace

import llama_cpp as llama
import numpy as np
import numpy.typing as npt
from llama_model import LlamaCpp, new_sampler

from peer_protocol import Run, Settings, Task

LENGTHS = (1, 2, 3, 4, 5, 7, 11, 15)
BARS = (0.0, 0.3, 0.5, 0.75, 0.9)
TRIAL_TOKENS = 128
#: A guess's confidence is its share among this many of the best.
TOP = 10


@dataclass
class Plan:
    drafter: LlamaCpp
    length: int
    bar: float


def guess_of(logits: npt.NDArray[np.float32]) -> tuple[int, float]:
    """The likeliest token, and the confidence in it."""
    best = np.partition(logits, -TOP)[-TOP:]
    return int(logits.argmax()), float(1 / np.exp(best - best.max()).sum())


def pass_seconds(model: LlamaCpp, text: list[int], rows: int) -> float:
    """For the last rows of a text that the model has just read."""
    times = []
    for _ in range(3):
        start = time.perf_counter()
        model.extend(len(text) - rows, text[-rows:], rows)
        times.append(time.perf_counter() - start)
    return min(times)


def replay(plan: Plan, guesses: list[tuple[bool, float]], draft_seconds: float, verify_seconds: list[float]) -> float:
    """How long a plan would take over a text, given whether each guess at it is right, and how confident."""
    position, seconds = 0, 0.0
    while position < len(guesses):
        chain = list(
            itertools.takewhile(lambda guess: guess[1] >= plan.bar, guesses[position : position + plan.length])
        )
        seconds += min(plan.length, len(chain) + 1) * draft_seconds + verify_seconds[len(chain)]
        position += 1 + len(list(itertools.takewhile(lambda guess: guess[0], chain)))
    return seconds


class Speculative:
    def __init__(self, settings: Settings) -> None:
        assert settings.assistant and settings.assistant_cache
        self.target = LlamaCpp(settings)
        small = replace(settings, folder=settings.assistant, gguf=None, cache=settings.assistant_cache)
        self.plan = self.tune(settings, [LlamaCpp(replace(small, precision=precision)) for precision in ("q8", "q4")])
        self.tuning = f"{self.plan.drafter.settings.precision} drafter, {self.plan.length} tokens, p {self.plan.bar}"

    def tune(self, settings: Settings, drafters: list[LlamaCpp]) -> Plan:
        """Replays every plan over one answer, with measured costs. Racing so many would take long, and be noisier."""
        count = min(TRIAL_TOKENS, settings.context - len(settings.trial))
        answer = self.target.generate([Task(settings.trial, count, 0.7, 0)])[0].tokens
        text = settings.trial + answer[:-1]
        lengths = [length for length in LENGTHS if length < len(text)]
        verify_seconds = [pass_seconds(self.target, text, nodes + 1) for nodes in range(lengths[-1] + 1)]
        timed: list[tuple[float, Plan]] = []
        for drafter in drafters:
            ranked = [guess_of(row) for row in drafter.logits(text, count)]
            guesses = [(guess == token, confidence) for (guess, confidence), token in zip(ranked, answer, strict=True)]
            draft_seconds = pass_seconds(drafter, text, 1)
            plans = [Plan(drafter, length, bar) for length in lengths for bar in BARS]
            timed += [(replay(plan, guesses, draft_seconds, verify_seconds), plan) for plan in plans]
        return min(timed, key=lambda each: each[0])[1]

    def draft(self, text: list[int], known: int, room: int) -> list[int]:
        """The drafter has read the first `known` tokens of the text."""
        chain: list[int] = []
        unread = text[known:]
        while len(chain) < min(self.plan.length, room):
            self.plan.drafter.extend(len(text) + len(chain) - len(unread), unread, 1)
            token, confidence = guess_of(self.plan.drafter.last_logits(1)[0])
            if confidence < self.plan.bar:
                break
            chain.append(token)
            unread = [token]
        return chain

    def generate_one(self, task: Task) -> Run:
        sampler, start = new_sampler(task), time.perf_counter()
        self.target.read(0, task.prompt, 1)
        text = [*task.prompt, llama.llama_sampler_sample(sampler, self.target.context, -1)]
        first, end = time.perf_counter(), len(task.prompt) + task.count
        known, rounds = 0, 0
        while len(text) < end and text[-1] not in task.end_tokens:
            chain = self.draft(text, known, end - len(text) - 1)
            read = len(text) + min(len(chain), self.plan.length - 1)
            self.target.extend(len(text) - 1, [text[-1], *chain], len(chain) + 1)
            for row, guess in enumerate([*chain, None]):
                text.append(llama.llama_sampler_sample(sampler, self.target.context, row))
                if text[-1] != guess or guess in task.end_tokens:
                    break
            known, rounds = min(read, len(text) - 1), rounds + 1
        llama.llama_sampler_free(sampler)
        return Run(text[len(task.prompt) :], rounds, start, first, time.perf_counter())

    def generate(self, tasks: list[Task]) -> list[Run]:
        return [self.generate_one(task) for task in tasks]

    def logits(self, tokens: list[int], count: int) -> npt.NDArray[np.float32]:
        return self.target.logits(tokens, count)
