"""How samples are read and stored. train.test.ts runs this, and names a job and a trace from the native engine."""

import dataclasses
import json
import os
import tempfile
import unittest
from pathlib import Path

import torch
from torch import nn

from outrider_train.blocks import Standardiser
from outrider_train.condenser import Condenser
from outrider_train.job import Job
from outrider_train.moa import Moa
from outrider_train.native_sampler import read_trace
from outrider_train.samples import HELD_OUT, INPUT_STEP, Samples
from outrider_train.sampling import Written
from outrider_train.target import Target

CPU = torch.device("cpu")


def close(actual, wanted, tolerance=1e-3):
    torch.testing.assert_close(actual, wanted, atol=tolerance, rtol=0)


class Statistics(unittest.TestCase):
    def setUp(self):
        torch.manual_seed(0)

    def test_a_standardiser_fitted_in_pieces_matches_the_whole(self):
        values, scale = 100 + torch.randn(6, 9, 4) + 3 * torch.randn(6, 1, 4), Standardiser(4)
        scale.fit(torch.cat([Standardiser.moments(piece) for piece in values.split(4)]))
        close((scale.spread, scale.mean), torch.std_mean(values[:, 1:], (0, 1), correction=0))

    def test_layers_that_hold_the_same_thing_keep_different_parts_of_it(self):
        layer = torch.randn(2000, 6)
        inputs, wanted = torch.cat([layer, layer], 1), layer[:, :4] * torch.tensor([4, 3, 2, 1])
        condenser = Condenser([nn.Linear(6, 2), nn.Linear(6, 2)])
        self.assertFalse(condenser.is_aimed)
        condenser.aim(
            lambda channels: list(2 * inputs[:, channels].view(2, 1000, 6)), 0.5, list(wanted.clone().chunk(2))
        )
        kept = condenser(inputs)
        close(kept.std(0), torch.ones(4), 0.02)
        unexplained = wanted - kept @ torch.linalg.lstsq(kept, wanted).solution
        self.assertLess(float((unexplained.var(0) / wanted.var(0)).max()), 0.02)


@torch.no_grad()
def traced(target, tokens, states, preamble=None):
    trace = target.blank_trace(tokens, states)
    trace.preamble = preamble
    target.read(trace, 0, tokens.shape[1])
    return trace


class OnAModel(unittest.TestCase):
    def setUp(self):
        torch.manual_seed(0)
        self.job = Job.read(Path(os.environ["JOB"]))
        self.target = Target(self.job, CPU)

    def test_the_native_engines_trace_is_pytorchs(self):
        saved = json.loads(os.environ["TRACE"])
        tokens, states = torch.tensor(saved["texts"]), saved["states"]
        native = read_trace(Path(saved["file"]), self.target, tokens, states, True)
        own = traced(self.target, tokens, states, traced(self.target, torch.tensor([saved["preamble"]]), []))
        close((native.cache, native.states, native.final), (own.cache, own.states, own.final))

    def test_shards_are_condensed_alike_before_and_after_aiming_and_across_a_restart(self):
        student = Moa(self.target, dataclasses.replace(self.job, width=self.job.architecture.head_size))
        trace = traced(self.target, torch.randint(300, (HELD_OUT, 24)), [])
        written = Written(lambda: [trace], torch.zeros(HELD_OUT, dtype=torch.long), torch.zeros(300))
        student.calibrate([trace])
        with tempfile.TemporaryDirectory() as folder:
            samples = Samples(Path(folder), CPU)
            samples.add(student, written)
            samples.add(student, written)
            samples.aim(student.condenser, student.head.balance)
            samples = Samples(Path(folder), CPU)
            self.assertEqual(samples.uncondensed, [0, 1])
            samples.condense(student.condenser)
            samples.add(student, written)
            self.assertEqual(Samples(Path(folder), CPU).uncondensed, [])
            early, late = samples.batch([(0, 3), (2, 3)])["inputs"]
        close(late, student.batch_of(trace)["inputs"][3], INPUT_STEP)
        self.assertLess(float((early - late).abs().mean()), INPUT_STEP)
