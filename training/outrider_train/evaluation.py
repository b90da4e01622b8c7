"""
Scores a student on held-out text as serving would use it: it adds the target's noise to its logits, and may guess
the tokens of its vocabulary and those already in the text.
"""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from .drafter import Drafter, Drafts
from .sampling import TEMPERATURE
from .student import Batch, Prediction, Student

TREE_NODES, TREE_DEPTH = 16, 5
KAPPAS = (1, 2, 4, 8, 16)
MISS = 10**6


class HeldOutText:
    def __init__(self, student: Student, batch: Batch, vocabulary: Tensor, generator: torch.Generator) -> None:
        self.batch = batch
        tokens = batch["tokens"][0]
        self.choices, places = torch.cat([vocabulary, tokens]).unique(return_inverse=True)
        self.answers = places[len(vocabulary) + 1 :]
        self.first = int(batch["cool_from"]) - 1
        """The first position whose next token was sampled at TEMPERATURE."""

        # Sampling is a race of exponential variables. These are drawn given that the text's token won it.
        final = student.scales["final"].undo(batch["final"][0, :-1])
        chances = (functional.linear(final, student.target.head) / TEMPERATURE).softmax(-1)[:, self.choices]
        waits = torch.empty(len(final), len(self.choices) + 1).exponential_(generator=generator).to(final.device)
        excess = waits[:, 1:].scatter(1, self.answers[:, None], 0)
        self.noise = -(chances * waits[:, :1] + excess).clamp(min=1e-30).log()

        positions = torch.arange(len(tokens), device=tokens.device)
        since = torch.full_like(self.choices, MISS).scatter_reduce(0, places[len(vocabulary) :], positions, "amin")
        since[places[: len(vocabulary)]] = 0
        self.noise[positions[:-1, None] < since] = -torch.inf

    def ranks(self, student: Student, prediction: Prediction) -> Tensor:
        """How many guesses come before the true token, for each row."""
        scored = (prediction.positions >= self.first) & (prediction.positions < len(self.answers))
        positions = prediction.positions[scored]
        logits = functional.linear(prediction.final[0, scored], *student.head.rows(self.choices))
        scores = logits / TEMPERATURE + self.noise[positions]
        own = scores.gather(1, self.answers[positions, None])
        return torch.where(own[:, 0].isfinite(), (scores > own).sum(1), MISS)


def best_tree_taus(ranks: list[Tensor]) -> Tensor:
    """
    Each text's τ with the best fixed tree for them all, from its drafts' ranks by depth. Serving fits each round's
    tree, and does better.
    """
    texts = [
        Counter(
            tuple(row[:depth]) for row in text.tolist() for depth in range(1, len(row) + 1) if MISS not in row[:depth]
        )
        for text in ranks
    ]
    tree = [path for path, _ in sum(texts, Counter[tuple[int, ...]]()).most_common(TREE_NODES)]
    return torch.tensor(
        [1 + sum(paths[path] for path in tree) / len(text) for paths, text in zip(texts, ranks, strict=True)]
    )


def share(hits: Tensor) -> float:
    return round(float(hits.float().mean()), 3)


class Evaluation:
    @torch.no_grad()
    def __init__(self, student: Student, texts: Iterable[Batch], vocabulary: Tensor) -> None:
        generator = torch.Generator().manual_seed(0)
        self.student = student
        self.texts = [HeldOutText(student, batch, vocabulary, generator) for batch in texts]

    def predictions(self, text: HeldOutText) -> list[Prediction]:
        if not isinstance(self.student, Drafter):
            return self.student.predict(text.batch)
        origins = torch.arange(text.first - 1, len(text.answers) - TREE_DEPTH, device=text.answers.device)
        return self.student.draft(text.batch, Drafts(origins, [len(origins)] * TREE_DEPTH))

    @torch.no_grad()
    def run(self) -> tuple[dict[str, Any], str]:
        """The figures for config.json, and the same in words."""
        student = self.student
        by_text = [
            torch.stack([text.ranks(student, rows) for rows in self.predictions(text)], 1) for text in self.texts
        ]
        ranks = torch.cat(by_text)
        if isinstance(student, Drafter):
            taus, first = best_tree_taus(by_text), share(ranks[:, 0] == 0)
            tau, margin = float(taus.mean()), 2 * float(taus.std()) / len(taus) ** 0.5
            figures = {"tau": round(tau, 3), "first_guess": first, "text_taus": [round(t, 3) for t in taus.tolist()]}
            return figures, f"held-out τ {tau:.2f} ± {margin:.2f}, first guess right {first:.0%}"
        agreement = {
            layer: {kappa: share(column < kappa) for kappa in KAPPAS}
            for layer, column in zip(student.states, ranks.T, strict=True)
        }
        layers = [f"layer {layer}: {' '.join(f'{v:.0%}' for v in row.values())}" for layer, row in agreement.items()]
        return {"agreement": agreement}, f"held-out top-κ agreement for κ in {KAPPAS}; {'; '.join(layers)}"
