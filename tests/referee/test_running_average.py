from itertools import product
from math import prod

import pytest
import torch

from alft import Referee, group_advantages
from alft.answers.groups import Group, Trace
from alft.estimators import curves, get_estimator
from alft.referee.running_average import MAX_ANSWERS

AQP = get_estimator("aqp")


def averaging(max_prompts=10):
    return Referee(AQP, "diversity", kl_weight=0, average_rate=0.1, average_max_prompts=max_prompts)


def visit(referee, keys, prompt="p"):
    return referee.judge([Group(prompt, [Trace("", key, key) for key in keys])]).advantages


def test_a_first_visit_is_the_plain_game():
    plain = group_advantages(torch.tensor([[0, 0, 1, -1]]), AQP, "diversity")
    torch.testing.assert_close(visit(averaging(), ["a", "a", "b", None]), plain)


def test_the_estimate_has_the_expectation_of_the_reward_table():
    chances, expected = {"a": 0.3, "b": 0.7}, 0.0
    for keys in product(chances, repeat=4):
        referee = averaging()
        visit(referee, ["a"] * 4)
        (estimate,) = referee.average.estimates.values()
        ((name, first),) = estimate.seen.items()
        visit(referee, keys)
        (estimate,) = referee.average.estimates.values()
        expected += prod(map(chances.get, keys)) * (2 * estimate.seen[name] - first)
    assert expected == pytest.approx(curves.expectation(AQP.table(3), 0.3))


def test_memory_is_bounded_in_prompts_and_in_answers():
    referee = averaging(max_prompts=3)
    for step in range(200):
        visit(referee, [f"{step}-{n}" for n in range(4)], "often" if step % 2 else f"once {step}")
    assert len(referee.average.estimates) == 3
    assert max(len(estimate.seen) for estimate in referee.average.estimates.values()) == MAX_ANSWERS
