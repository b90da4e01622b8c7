"""The training losses against hand-worked cases. train.test.ts runs this, and names a job whose start is an eagle."""

import os
import unittest
from pathlib import Path

import torch

from outrider_train import gto, vsd
from outrider_train.alignment import relaxed_alignment, strict_alignment
from outrider_train.block import Block
from outrider_train.block_losses import block_loss, chain_reward, decay_weights, first_error_loss
from outrider_train.distillation import Choices
from outrider_train.drafter import Drafts
from outrider_train.eagle import Eagle
from outrider_train.job import Job
from outrider_train.speculator import read_speculator
from outrider_train.talf import talf_loss
from outrider_train.target import Target
from outrider_train.walks import DrafterWalk, Level, TargetWalk, Text


def logs(*chances):
    return torch.tensor(chances).log()


def close(actual, wanted):
    torch.testing.assert_close(torch.as_tensor(actual), torch.as_tensor(wanted), atol=5e-4, rtol=0, check_dtype=False)


def level(parents, tokens=None):
    return Level(torch.tensor([parents]), torch.tensor([tokens or parents]))


class Formulas(unittest.TestCase):
    def test_atspeed(self):
        q, p = logs(0.6, 0.3, 0.1), logs(0.1, 0.5, 0.4)
        close(strict_alignment(q, p, 2), torch.tensor([0.6, 0.3]) @ logs(0.4 / 0.1, 0.4 / 0.5))
        close(relaxed_alignment(q, p, 2), 2 / 3 - 1 / 6)

    def test_chain_reward_of_a_block_of_four(self):
        log_q = logs(0.5, 0.5, 0.5).requires_grad_()
        reward = chain_reward(log_q)
        close(reward, 0.2917)
        close(torch.autograd.grad(reward, log_q)[0], [0.2917, 0.125, 0.0417])

    def test_first_error_takes_only_each_blocks_first_wrong_position(self):
        log_q = -torch.tensor([[1.0, 2, 3], [4, 5, 6], [7, 8, 9]])
        wrong = torch.tensor([[False, True, True], [False, False, False], [True, False, True]])
        weights = decay_weights(3, True)
        close(weights, [1, 0.9048, 0.8187])
        close(first_error_loss(log_q, wrong, weights), (0.9048 * 2 + 7) / 1.9048)

    def test_block_losses_are_the_papers_sum_over_the_blocks_length(self):
        log_q, wrong = logs(0.5, 0.5, 0.5)[None], torch.tensor([[False, True, False]])
        plain = 3 * 0.6931
        for names, total in [([], plain), (["decay"], 2.7235 * 0.6931), (["first-error"], 3.3 * 0.6931)]:
            close(3 * block_loss(-log_q, log_q, wrong, names), total)
        close(3 * block_loss(-log_q, log_q, wrong, ["chain"]), plain - 40 * 0.875 / 3)

    def test_tree_rewards(self):
        close(gto.tree_reward(gto.leaf_lengths([logs(0.5)[None]] * 3, [level([0])] * 3)), [0.875])
        close(gto.tree_reward(gto.leaf_lengths([logs(0.01, 0.01, 0.01)[None]], [level([0, 0, 0])])), [1.1086])

    def test_the_elbo_is_zero_only_where_q_is_p(self):
        p = logs(0.2, 0.7)[None]
        self.assertEqual(float(vsd.elbo(p, p)), 0)
        close(vsd.elbo(p, logs(0.4, 0.7)[None]), logs(0.25)[0])

    def test_vsd_follows_eq_17_by_finite_differences(self):
        # Paths of one token: the drafter's three samples, the target's three, and the greedy one.
        tokens, log_p = torch.tensor([1, 2, 0, 3, 3, 1, 3]), logs(0.05, 0.25, 0.3, 0.4).double()
        logits = logs(0.5, 0.1, 0.2, 0.2).double().requires_grad_()
        log_q = logits.log_softmax(0)[tokens].view(1, -1, 1)
        loss = vsd.surrogate(log_q, vsd.path_weights(log_p[tokens].view(1, -1, 1), log_q))

        # Only the third sample is refused, and the target's third, token 1, takes its place.
        kept, beta, zeta = [1, 2, 1], torch.tensor([0.5, 0.5, 1]), (torch.tensor([0.1, 0.2, 0.5]) / 0.2).softmax(0)

        def objective(at):
            return (at.log_softmax(0)[kept] - beta * zeta * at.log_softmax(0)[tokens[:3]]).mean()

        slopes = [(objective(logits + step) - objective(logits - step)) / 2e-5 for step in 1e-5 * torch.eye(4)]
        close(-torch.autograd.grad(loss, logits)[0], torch.stack(slopes))

    def test_vsd_has_no_weight_where_no_path_is_kept(self):
        weights = vsd.path_weights(logs(0.1, 0.1, 0.9).view(1, 3, 1), logs(0.5, 0.5, 0.5).view(1, 3, 1))
        self.assertEqual(weights.flatten().tolist(), [0, 0, 0])


class OnAModel(unittest.TestCase):
    def setUp(self):
        torch.manual_seed(0)
        self.job = Job.read(Path(os.environ["JOB"]))
        self.target = Target(self.job, torch.device("cpu"))
        self.student, self.reference = Eagle(self.target, self.job), Eagle(self.target, self.job)
        for each in (self.student, self.reference):
            read_speculator(Path(self.job.start), each)
        self.tokens = torch.randint(300, (40,))
        self.choices = Choices.draw(self.student, {"tokens": self.tokens}, torch.arange(300))

    def read(self, tokens, origins):
        return Text.read(self.student, tokens, torch.tensor(origins), self.choices)

    def test_a_tree_gives_each_node_what_its_own_text_does(self):
        text = self.read(self.tokens, [30, 10])
        first = Level(torch.zeros(2, 2, dtype=torch.long), torch.tensor([[5, 6], [7, 8]]))
        second = Level(torch.tensor([[0, 1], [1, 1]]), torch.tensor([[9, 10], [11, 12]]))
        target, drafter = TargetWalk(self.student, text), DrafterWalk(self.student, text)
        for walk in (target, drafter):
            walk.step(first)
            walk.step(second)
        alone = self.read(torch.cat([self.tokens[:12], torch.tensor([8, 12])]), [10])
        close(target.logs[1, 1], self.choices.logs(alone.batch["final"][0, -1]))
        drafted = self.student.draft(alone.batch, Drafts(alone.origins, [1, 1, 1]))[-1]
        close(drafter.logs[1, 1], self.choices.logs(drafted.final[0, 0]))

    def test_gto_has_a_gradient_only_once_the_drafter_has_left_its_reference(self):
        text = self.read(self.tokens, list(range(8, 24)))

        def gradient():
            loss = gto.gto_loss(self.student, self.reference, text)
            return float(torch.autograd.grad(loss, self.student.fc.weight)[0].abs().sum())

        self.assertEqual(gradient(), 0)
        self.student.feedback.weight.data *= 0.5
        self.assertGreater(gradient(), 0)

    def test_talf_falls_and_the_elbo_rises_as_each_is_trained(self):
        text = self.read(self.tokens, list(range(8, 24)))
        for student, measure in [
            (self.student, lambda student: (loss := talf_loss(student, text), -loss.item())),
            (self.reference, lambda student: vsd.vsd_loss(student, text)),
        ]:
            adam, scores = torch.optim.Adam(student.parameters(), 3e-3), []
            for _ in range(40):
                loss, score = measure(student)
                scores.append(score)
                adam.zero_grad()
                loss.backward()
                adam.step()
            self.assertGreater(sum(scores[-5:]), sum(scores[:5]))

    def test_a_block_sees_no_features_from_its_anchor_on_and_its_anchor_sees_its_masks(self):
        block, batch = Block(self.target, self.job), self.read(self.tokens, [0]).batch
        read_speculator(Path(self.job.start), block, whole=False)

        def drafted():
            return torch.cat(
                [each.final[0, :1] for each in block.draft(batch, Drafts(torch.tensor([20, 25]), [2] * 4))]
            )

        before = drafted()
        batch["inputs"][:, 21:], batch["tokens"][:, 22:] = 1, 1
        close(drafted(), before)
        block.masks.weight.data[-1] += 9
        self.assertGreater(float((drafted() - before)[0].abs().max().detach()), 0)
