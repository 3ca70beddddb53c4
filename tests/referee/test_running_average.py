from itertools import product
from math import prod

import pytest
import torch

from alft.advantages import Rules
from alft.answers import AnswerReader
from alft.answers.groups import Group, Trace
from alft.estimators import curves, get_estimator
from alft.referee.built_in import Diversity
from alft.referee.rounds import Round
from alft.referee.running_average import MAX_ANSWERS, RunningAverage

RULES = Rules(get_estimator("aqp"), "diversity")
GAME = Diversity(RULES, AnswerReader())


def visit(target, keys, prompt="p"):
    round = Round([Group(prompt, [Trace("", key, key) for key in keys])])
    return target.advantages(round, torch.zeros(round.ids.shape, dtype=torch.float64))[0], round.ids


def test_a_first_visit_is_the_plain_game():
    found, ids = visit(RunningAverage(GAME, 0.1, 10), ["a", "a", "b", None])
    torch.testing.assert_close(found, RULES.advantages(ids)[0])


def test_the_estimate_has_the_expectation_of_the_reward_table():
    chances, expected = {"a": 0.3, "b": 0.7}, 0.0
    for keys in product(chances, repeat=4):
        target = RunningAverage(GAME, 0.1, 10)
        visit(target, ["a"] * 4)
        (estimate,) = target.estimates.values()
        ((name, first),) = estimate.seen.items()
        visit(target, keys)
        (estimate,) = target.estimates.values()
        expected += prod(map(chances.get, keys)) * (2 * estimate.seen[name] - first)
    assert expected == pytest.approx(curves.expectation(RULES.estimator.table(3), 0.3))


def test_memory_is_bounded_in_prompts_and_in_answers():
    target = RunningAverage(GAME, 0.1, max_prompts=3)
    for step in range(200):
        visit(target, [f"{step}-{n}" for n in range(4)], "often" if step % 2 else f"once {step}")
    assert len(target.estimates) == 3
    assert max(len(estimate.seen) for estimate in target.estimates.values()) == MAX_ANSWERS
