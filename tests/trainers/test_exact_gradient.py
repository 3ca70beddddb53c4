"""Summed over every possible group, the real loss has the gradient of the objective."""

import copy
from collections import Counter
from itertools import combinations_with_replacement
from math import factorial, prod

import pytest
import torch

from alft.estimators import curves, get_estimator
from alft.trainers import game as trainers
from tests import tiny
from tests.trainers.test_thinning import outcomes

K, LONGEST, PROMPT = 3, 2, [1, 2]
TRACES = tiny.all_traces(3, LONGEST)
GROUPS = list(combinations_with_replacement(range(len(TRACES)), K))
SCALE, KL_WEIGHT, NO_ANSWER = 0.7, 0.4, -2.0


def objective_gradient(network, reference, table, sign, temperature):
    """∇[σβ·Φ(ν) + r₀·P(no answer) − λ·KL], where ∇Φ is the table's expectation."""
    log_policy = tiny.log_probs(network, PROMPT, TRACES, temperature)
    log_reference = tiny.log_probs(reference, PROMPT, TRACES, temperature).detach()
    policy = log_policy.exp()
    assert policy.sum().item() == pytest.approx(1, abs=1e-5)
    mass = torch.zeros(3).index_add(0, torch.tensor([trace[0] for trace in TRACES]), policy)
    link = torch.tensor(curves.expectation(table, mass[1:].detach().numpy())).float()
    value = sign * SCALE * link @ mass[1:] + NO_ANSWER * mass[tiny.END]
    value = value - KL_WEIGHT * policy @ (log_policy - log_reference)
    parts = torch.autograd.grad(value, list(network.parameters()))
    return torch.cat([part.flatten() for part in parts]), policy.detach()


def chances_of_groups(policy):
    return torch.tensor(
        [
            factorial(K)
            * prod(policy[n] ** times / factorial(times) for n, times in Counter(group).items())
            for group in GROUPS
        ]
    )


@pytest.mark.parametrize(
    ("estimator", "game", "micro_batch", "shared", "temperature"),
    [
        ("aqp", "diversity", 3, True, 1.0),
        ("aqp", "coherence", 1, True, 0.7),
        ("quadratic", "coherence", 3, False, 0.7),
        ("euclidean", "diversity", 1, False, 1.0),
    ],
)
def test_the_expected_gradient_is_the_objectives(
    tmp_path, estimator, game, micro_batch, shared, temperature
):
    network, estimator = tiny.model(letters="ab"), get_estimator(estimator)
    reference = copy.deepcopy(network)
    trainer = tiny.trainer(
        tmp_path,
        network,
        ["ab"] * len(GROUPS),
        letters="ab",
        kind=tiny.Scripted,
        parts={"estimator": estimator},
        game=game,
        reward_scale=SCALE,
        beta=KL_WEIGHT,
        no_answer_reward=NO_ANSWER,
        num_generations=K,
        per_device_train_batch_size=micro_batch,
        gradient_accumulation_steps=K // micro_batch,
        max_completion_length=LONGEST,
        temperature=temperature,
        share_prompts=shared,
    )
    tiny.nudge(network)
    found = tiny.gradients(trainer, [[TRACES[n] for n in group] for group in GROUPS])

    sign = 1 if game == "coherence" else -1
    exact, policy = objective_gradient(
        network, reference, estimator.table(K - 1), sign, temperature
    )
    # The loss is minimised, and is divided by the length limit.
    error = -LONGEST * chances_of_groups(policy) @ found - exact
    assert error.norm() < 1e-4 * exact.norm()


@pytest.mark.long
def test_so_it_is_over_every_draw_of_two_traces_from_three(tmp_path, monkeypatch):
    network, estimator = tiny.model(letters="ab"), get_estimator("aqp")
    reference, weights = copy.deepcopy(network), []
    # Three traces have three ways to be thinned, and each group comes once for each of them.
    script = [[TRACES[n] for n in group] for group in GROUPS for _ in range(K)]

    def in_turn(advantages, kept, seed):
        ways = [*outcomes(advantages, kept), *[(0.0, advantages)] * K]
        weight, found = ways[len(weights) % K]
        weights.append(float(weight))
        return found

    monkeypatch.setattr(trainers, "thin", in_turn)
    trainer = tiny.trainer(
        tmp_path,
        network,
        ["ab"] * len(script),
        letters="ab",
        kind=tiny.Scripted,
        reward_scale=SCALE,
        beta=KL_WEIGHT,
        no_answer_reward=NO_ANSWER,
        num_generations=K,
        gradient_samples=2,
        per_device_train_batch_size=K,
        max_completion_length=LONGEST,
    )
    tiny.nudge(network)
    found = tiny.gradients(trainer, script) * torch.tensor(weights)[:, None]
    exact, policy = objective_gradient(network, reference, estimator.table(K - 1), 1, 1.0)
    error = -LONGEST * chances_of_groups(policy) @ found.view(len(GROUPS), K, -1).sum(1) - exact
    assert error.norm() < 1e-4 * exact.norm()


def test_paper_mode_is_algorithm_1_with_the_loss_of_grpo(tmp_path):
    network, group = tiny.model(letters="ab"), [(1, 0), (1, 2), (2, 2), (1, 1)]
    trainer = tiny.trainer(
        tmp_path,
        network,
        ["ab"],
        letters="ab",
        kind=tiny.Scripted,
        parts={"estimator": get_estimator("kl_log")},
        mode="paper",
        per_device_train_batch_size=4,
    )
    (found,) = tiny.gradients(trainer, [group])

    rewards = torch.tensor([3 / 4, 3 / 4, 1 / 4, 3 / 4]).log()
    advantages = (rewards - rewards.mean()) / (rewards.std() + 1e-4)
    loss = -(advantages * tiny.log_probs(network, PROMPT, group) / 2).mean()
    expected = torch.cat(
        [g.flatten() for g in torch.autograd.grad(loss, list(network.parameters()))]
    )
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-6)
