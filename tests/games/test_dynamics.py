import numpy as np
import pytest

from alft.estimators import LogLink, PolynomialLink, get_estimator
from alft.games import FiniteGame, alternating_best_response, mirror_descent, total_variation

REFERENCE, ANSWERS = [0.4, 0.25, 0.15, 0.1, 0.06, 0.04], [0, 0, 1, 2, 1, 3]


@pytest.mark.parametrize(
    ("estimator", "name", "scale", "weight", "regulariser"),
    [
        ("aqp", "diversity", 1, 1, LogLink()),
        ("aqp", "coherence", 1, 3, LogLink()),
        ("quadratic", "diversity", 4, 1, LogLink()),
        ("euclidean", "diversity", 1, 1, PolynomialLink((1.0,))),
    ],
)
@pytest.mark.slow
def test_alternating_best_response_reaches_the_equilibrium(
    estimator, name, scale, weight, regulariser
):
    estimator = get_estimator(estimator)
    game = FiniteGame(
        REFERENCE,
        ANSWERS,
        game=name,
        link=estimator.link,
        regulariser=regulariser,
        reward_scale=scale,
        kl_weight=weight,
    )
    (policy,) = alternating_best_response([game], estimator, groups=32, steps=600).policies
    assert total_variation(REFERENCE, game.equilibrium()) > 0.1
    assert total_variation(policy, game.equilibrium()) < 0.01


def test_algorithm_1_with_its_minimax_table_ends_far_away():
    game = FiniteGame(REFERENCE, ANSWERS, game="diversity")
    (policy,) = alternating_best_response([game], get_estimator("minimax"), "paper").policies
    assert total_variation(policy, game.equilibrium()) > 0.1


@pytest.mark.parametrize("regulariser", [LogLink(), PolynomialLink((1.0,))])
def test_mirror_descent_closes_the_gap_at_least_as_fast_as_one_over_root_t(regulariser):
    estimator = get_estimator("quadratic")
    game = FiniteGame(
        REFERENCE, ANSWERS, game="diversity", link=estimator.link, regulariser=regulariser
    )
    early, late = (
        np.mean(
            [
                game.duality_gap(*mirror_descent(game, estimator, 4, steps=steps, seed=seed))
                for seed in range(5)
            ]
        )
        for steps in (25, 1600)
    )
    assert 0 < late < early / 8
