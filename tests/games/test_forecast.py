"""A forecast rests where the referee's own expected update is zero."""

from itertools import product

import numpy as np
import pytest

from alft import Referee
from alft.errors import InputError
from alft.estimators import get_estimator
from alft.games import forecast
from alft.games.answer_shares import AnswerShares
from alft.referee.metrics import summarise
from alft.referee.parts import Game

COUNTS = {"#### 1": 10, "#### 2": 5, "#### 3": 3, "I give up": 2}
ROW = {"prompt": "?", "answer": "2", "distribution": {"1": 1, "2": 2, "3": 5}}
K = 4


class HasTwin(Game):
    def rewards(self, round):
        return round.each(lambda group, trace: 2.0 * (group.counts[trace.key] > 1))


class Remembers(HasTwin):
    def observe(self, round):
        self.last = round


def referee_of(estimator="aqp", **settings):
    return Referee(get_estimator(estimator), **settings)


def shares_of(referee, counts=COUNTS):
    return AnswerShares.of([referee.group(ROW, [t for t, n in counts.items() for _ in range(n)])])


def expected_advantages(referee, policy):
    """For each answer, the first trace's advantage, summed over all the siblings it could have."""
    draws, texts = np.array(list(product(range(len(policy)), repeat=K))), list(COUNTS)
    groups = [referee.group(ROW, [texts[n] for n in draw]) for draw in draws]
    for trace in (trace for group in groups for trace in group.traces):
        trace.log_ratio = 0.0
    first = referee.judge(groups).advantages[:, 0].numpy()
    return np.bincount(draws[:, 0], first * policy[draws[:, 1:]].prod(axis=1))


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"estimator": "kl_log"},
        {"estimator": "euclidean", "reward_scale": 2.0, "kl_weight": 3.0},
        {"estimator": "gold"},
        {"estimator": "maxrl"},
        {"estimator": "majority"},
        {"estimator": "kl_log", "mode": "paper"},
        {"estimator": "kl_log", "mode": "paper", "game": "diversity"},
        {"game": "diversity"},
        {"game": "diversity", "among": "right"},
        {"game": "diversity", "among": "wrong"},
        {"game": "target"},
        {"game": "calibration", "estimator": "euclidean"},
        {"game": HasTwin},
        {"gold_weight": 1.0},
    ],
    ids=str,
)
@pytest.mark.long
def test_at_the_forecast_rewards_and_the_kl_term_cancel(settings):
    referee = referee_of(**{"kl_weight": 2.0} | settings)
    shares = shares_of(referee)
    policy = forecast.resting_policy(referee, shares, K)

    def update(at):
        pull = expected_advantages(referee, at) - referee.kl_weight * np.log(at / shares.start)
        return np.abs(at * (pull - at @ pull)).sum()

    is_sampled = {"paper", "majority", HasTwin} & {*settings.values()}
    assert update(policy) < (0.03 if is_sampled else 1e-3) * update(shares.start)


@pytest.mark.parametrize(("game", "weight", "power"), [("coherence", 2, 2), ("diversity", 1, 0.5)])
def test_the_optimum_is_the_closed_form_and_a_larger_k_comes_nearer(game, weight, power):
    referee = referee_of(game=game, kl_weight=weight)
    shares = shares_of(referee, {"#### 1": 10, "#### 2": 6, "#### 3": 4})
    due = shares.start**power / (shares.start**power).sum()
    assert forecast.optimum(referee, shares, K) == pytest.approx(due, abs=1e-5)
    small, large = (forecast.resting_policy(referee, shares, size) for size in (3, 32))
    assert shares.distance(large, due) < min(0.005, shares.distance(small, due) / 4)


@pytest.mark.parametrize(
    ("settings", "limit"),
    [
        ({}, [1, 0, 0, 0]),
        ({"estimator": "majority"}, [1, 0, 0, 0]),
        ({"estimator": "gold"}, [0, 1, 0, 0]),
        ({"game": "target"}, [1 / 8, 2 / 8, 5 / 8, 0]),
        ({"game": "diversity"}, [1 / 3, 1 / 3, 1 / 3, 0]),
    ],
    ids=str,
)
def test_with_no_kl_term_it_is_the_limit_of_the_flow(settings, limit):
    referee = referee_of(kl_weight=0, **settings)
    assert forecast.resting_policy(referee, shares_of(referee), 8) == pytest.approx(limit, abs=1e-3)


def test_each_metric_is_what_an_evaluation_finds_on_average():
    referee, policy = referee_of(game="target"), np.array([0.35, 0.3, 0.15, 0.2])
    draws = np.random.default_rng(0).choice(list(COUNTS), (2000, 6), p=policy).tolist()
    found = summarise([referee.group(ROW | {"prompt": str(n)}, own) for n, own in enumerate(draws)])
    foretold = shares_of(referee).metrics(policy, 6)
    assert foretold.pop("kl") == pytest.approx(policy @ np.log(policy * 20 / [*COUNTS.values()]))
    assert foretold.keys() >= {"brier_score", "pass_at_6", "majority_accuracy", "target_distance"}
    assert foretold == pytest.approx({name: found[name] for name in foretold}, abs=0.025)


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"commonness_weight": 0.5}, "commonness"),
        ({"paraphrases": True}, "paraphrases"),
        ({"voters": "reference"}, "voters"),
        ({"similarity": "tests.tiny.alike"}, "similarity"),
        ({"game": Remembers}, "Remembers"),
    ],
)
def test_what_it_cannot_model_is_refused_by_name(settings, named):
    with pytest.raises(InputError, match=f"cannot model .*{named}"):
        forecast.require_forecastable(referee_of(**settings))


def test_the_optimum_among_answers_is_the_same_at_every_k():
    shares = shares_of(referee := referee_of())
    small, large = (forecast.optimum(referee, shares, size) for size in (2, 16))
    assert shares.distance(small, large) < 1e-5 < abs(small - large).max()


def test_units_tell_answers_apart():
    counts = {"#### 7 km": 6, "#### 5 km": 4, "#### 5 m": 4}
    assert shares_of(referee_of(), counts).start * 14 == pytest.approx([6, 4, 4])
