import json
from itertools import product

import numpy as np
import pytest
import torch
from scipy.stats import binom

from alft import Referee, group_advantages
from alft.errors import AlftWarning, InputError
from alft.estimators import get_estimator
from alft.referee.metrics import distance_floor, group_metrics

TARGET = {"1/2": 3, "7": 1}


def marked(*answers):
    return [f"#### {answer}" if answer else "No." for answer in answers]


def test_each_prompt_is_paid_by_its_own_target():
    referee, traces = Referee(game="target"), marked("0.5", "1/2", "7", "8", None)
    rows = [{"distribution": TARGET}, {"distribution": json.dumps([7, 8, 8, 8, 8])}]
    verdict = referee.judge([referee.group(row, traces) for row in rows])
    shares = torch.tensor([[0.75, 0.75, 0.25, 0, 0], [0, 0, 0.2, 0.8, 0]], dtype=float)
    ids = torch.tensor([[0, 0, 1, 2, -1]] * 2)
    expected = group_advantages(ids, get_estimator(), "target", shares=shares)
    torch.testing.assert_close(verdict.advantages, expected)


def test_what_is_off_the_target_counts_toward_the_distance():
    referee = Referee(game="target", options={"distribution": TARGET})
    metrics = group_metrics(referee.group({}, marked("0.5", "7", "7", "8", None)))
    assert metrics["off_target_rate"] == pytest.approx(0.4)
    assert metrics["target_distance"] == pytest.approx((0.55 + 0.15 + 0.4) / 2)


@pytest.mark.parametrize("samples", [1, 2, 4, 7])
@pytest.mark.parametrize("shares", [[0.5, 0.25, 0.25], [0.9, 0.1], [1.0]])
def test_the_floor_is_the_mean_distance_of_a_perfect_models_samples(shares, samples):
    exact = sum(
        np.prod([shares[n] for n in draw])
        * np.abs(np.bincount(draw, minlength=len(shares)) / samples - shares).sum()
        / 2
        for draw in product(range(len(shares)), repeat=samples)
    )
    assert distance_floor(shares, samples) == pytest.approx(exact)


def test_an_evaluation_may_have_more_samples_than_any_table():
    referee = Referee(game="target", options={"distribution": TARGET})
    group = referee.group({}, marked(*["0.5"] * 3000, *["7"] * 1000))
    metrics, counts = referee.judge([group], training=False).metrics, np.arange(4001)
    floor = binom.pmf(counts, 4000, 0.25) @ np.abs(counts / 4000 - 0.25)
    assert metrics["target_distance"] == 0
    assert metrics["target_distance_floor"] == pytest.approx(floor)


@pytest.mark.parametrize(("game", "fires"), [("target", False), ("coherence", True)])
def test_many_prompts_that_come_to_one_target_are_no_collapse(game, fires):
    referee, reports = Referee(game=game, kl_weight=0), []
    for step in range(40):
        answers = [[n + 10] * 4 if step < 10 else [7, 0.5, 0.5, 0.5] for n in range(16)]
        groups = [
            referee.group({"prompt": f"{step}, {n}", "distribution": TARGET}, marked(*own))
            for n, own in enumerate(answers)
        ]
        reports.append(referee.judge(groups).collapse)
    assert any(reports) == fires


@pytest.mark.filterwarnings("error::alft.errors.AlftWarning")
def test_a_table_whose_expectation_falls_somewhere_is_warned_of():
    class Humped:
        def table(self, samples):
            return np.sin(np.linspace(0, 2.5, samples + 1))

    with pytest.warns(AlftWarning, match="Humped table for K=8 does not rise"):
        Referee(Humped(), "target").prepare(8)
    for name, size in product(["aqp", "monotone", "kl_log", "euclidean"], [2, 4, 16, 32]):
        Referee(get_estimator(name), "target").prepare(size)


@pytest.mark.parametrize(
    ("settings", "row", "message"),
    [
        ({}, {}, "Row 2 of the training data: There is no target"),
        ({}, {"distribution": {"1": -1}}, "Row 2 .* weight for '1' is -1"),
        ({"options": {"distribution": TARGET}}, {}, "Row 1 .* a target of its own"),
        ({"options": {"distribution": {}}}, {}, "game.distribution: There is no target"),
        ({"terms": {"commonness": 1}}, {}, "commonness penalty would pull"),
        ({"estimator": get_estimator("gold")}, {}, "gold is a baseline"),
    ],
)
def test_what_cannot_be_played_is_refused(settings, row, message):
    with pytest.raises(InputError, match=message):
        Referee(game="target", **settings).check_rows([{"distribution": TARGET}, row])
