import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import rel_entr, softmax

from alft.errors import InputError
from alft.estimators import LogLink, PolynomialLink
from alft.games import FiniteGame, NotCertified, total_variation
from alft.games.geometry import sparsemax

REFERENCE = np.array([0.30, 0.22, 0.18, 0.12, 0.09, 0.06, 0.03])
ANSWERS = np.array([0, 0, 1, 0, 2, 1, 3])
SUM_BY_ANSWER = np.eye(4)[ANSWERS].T
LINKS = {
    "log": LogLink(),
    "linear": PolynomialLink((1.0,)),
    "square": PolynomialLink((0.0, 1.0)),
    "mixed": PolynomialLink((0.5, 0.0, 2.0)),
}


def build(link, regulariser, game, weight):
    return FiniteGame(
        REFERENCE,
        ANSWERS,
        game=game,
        link=LINKS[link],
        regulariser=LINKS[regulariser],
        reward_scale=0.8,
        kl_weight=weight,
    )


def potential(link, p):
    if isinstance(link, LogLink):
        return -cp.sum(cp.entr(p) + p)
    return sum(c / (m + 1) * cp.sum(p ** (m + 1)) for m, c in enumerate(link.coefficients, 1) if c)


def divergence(link, policy):
    return (
        potential(link, policy)
        - link.potential(REFERENCE).sum()
        - link(REFERENCE) @ (policy - REFERENCE)
    )


def minimise(objective):
    policy = cp.Variable(len(REFERENCE), nonneg=True)
    least = cp.Problem(cp.Minimize(objective(policy)), [cp.sum(policy) == 1]).solve(cp.CLARABEL)
    return policy.value, least


def random_policies(count):
    return np.random.default_rng(0).dirichlet(np.ones(len(REFERENCE)), count)


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("regulariser", LINKS)
@pytest.mark.long
def test_the_diversity_equilibrium_is_cvxpys(link, regulariser):
    game = build(link, regulariser, "diversity", 0.5)
    solved, least = minimise(
        lambda p: (
            0.5 * divergence(game.regulariser, p) + 0.8 * potential(game.link, SUM_BY_ANSWER @ p)
        )
    )
    found = game.equilibrium()
    assert game.objective(found) == pytest.approx(least, abs=1e-7)
    assert total_variation(found, solved) < 2e-3
    assert abs(game.duality_gap(found)) < 1e-9
    assert total_variation(game.best_response(game.target_step(found)), found) < 1e-6


def test_the_euclidean_coherence_equilibrium_is_cvxpys():
    game = build("linear", "linear", "coherence", 2.5)
    hessian = 2.5 * np.eye(7) - 0.8 * SUM_BY_ANSWER.T @ SUM_BY_ANSWER
    solved, _ = minimise(lambda p: cp.quad_form(p, hessian) / 2 - 2.5 * REFERENCE @ p)
    assert total_variation(game.equilibrium(), solved) < 1e-5
    assert game.equilibrium().min() == 0  # The projection is sparse.


def test_the_entropy_coherence_equilibrium_is_cvxpys():
    # λ·KL(π‖π₀) − β·Σ ν log ν = (λ − β)·Σ π log π + β·Σ π log(π/ν) − λ·Σ π log π₀, all convex.
    solved, _ = minimise(
        lambda p: (
            -1.2 * cp.sum(cp.entr(p))
            + 0.8 * cp.sum(cp.rel_entr(p, (SUM_BY_ANSWER @ p)[ANSWERS]))
            - 2 * np.log(REFERENCE) @ p
        )
    )
    assert total_variation(build("log", "log", "coherence", 2.0).equilibrium(), solved) < 1e-3


@pytest.mark.parametrize("regulariser", LINKS)
def test_the_best_response_is_cvxpys(regulariser):
    game, target = build("log", regulariser, "coherence", 1.5), np.array([0.1, 0.4, 0.3, 0.2])
    reward = 0.8 * np.log(target)[ANSWERS]
    solved, _ = minimise(lambda p: 1.5 * divergence(game.regulariser, p) - reward @ p)
    assert total_variation(game.best_response(target), solved) < 1e-3


def test_sparsemax_on_a_worked_example():
    np.testing.assert_allclose(sparsemax(np.array([1.0, 0.1, 0.6])), [0.7, 0, 0.3])


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize(("name", "side"), [("diversity", 1), ("coherence", -1)])
def test_the_target_step_maximises_for_diversity_and_minimises_for_coherence(link, name, side):
    game = build(link, "log", name, 1.0)
    for policy, other in random_policies(20).reshape(10, 2, -1):
        objective = game.objective(policy)
        assert game.value(policy, game.target_step(policy)) == pytest.approx(objective)
        assert side * (objective - game.value(policy, game.marginal(other))) > 0


@pytest.mark.parametrize(
    ("link", "regulariser"),
    [
        ("log", "log"),
        ("linear", "log"),
        ("mixed", "log"),
        ("square", "linear"),
        ("linear", "mixed"),
    ],
)
@pytest.mark.parametrize("name", ["diversity", "coherence"])
def test_the_gap_bounds_the_loss_and_closes_at_the_equilibrium(link, regulariser, name):
    game = build(
        link,
        regulariser,
        name,
        max(0.3, 1.05 * build(link, regulariser, name, 1).convexity_threshold),
    )
    best = game.equilibrium()
    assert abs(game.duality_gap(best)) < 1e-9
    for policy, other in random_policies(10).reshape(5, 2, -1):
        loss = game.objective(policy) - game.objective(best)
        assert (
            0
            < loss
            <= min(game.duality_gap(policy), game.duality_gap(policy, game.marginal(other))) + 1e-9
        )


def test_where_a_stationary_point_is_not_the_optimum_there_is_no_certificate():
    game = FiniteGame([0.5, 0.5], link=LINKS["linear"], reward_scale=4.0, kl_weight=1.0)
    even = [0.5, 0.5]
    np.testing.assert_allclose(game.best_response(game.target_step(even)), even)
    assert game.objective([0.95, 0.05]) < game.objective(even)
    for claim in (game.equilibrium, lambda: game.duality_gap(even)):
        with pytest.raises(NotCertified, match="strictly convex above 4"):
            claim()
    with pytest.raises(NotCertified, match="nowhere"):
        build("log", "linear", "coherence", 100.0).equilibrium()


def test_entropy_coherence_with_a_weak_kl_has_its_optimum_at_the_likeliest_answer():
    game = build("log", "log", "coherence", 0.8)
    best = game.equilibrium()
    np.testing.assert_allclose(game.marginal(best), [1, 0, 0, 0])
    assert all(game.objective(best) < game.objective(policy) for policy in random_policies(200))
    with pytest.raises(NotCertified, match="tie"):
        FiniteGame([0.4, 0.4, 0.2]).equilibrium()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(([0.5, 0.6],), "sum to 1"), (([1.0, 0.0],), "positive"), (([0.5, 0.5], [0, 2]), "no gap")],
)
def test_a_malformed_game_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        FiniteGame(*arguments)


@pytest.mark.parametrize("link", [LogLink(), PolynomialLink((1,))])
@pytest.mark.parametrize("weight", [0.0, 0.5])
def test_the_target_games_equilibrium_is_the_least_of_its_objective(link, weight):
    reference, answers, target = np.array([0.4, 0.3, 0.2, 0.1]), [0, 0, 1, 2], [0.1, 0.3, 0.6]
    game = FiniteGame(
        reference, answers, game="target", link=link, kl_weight=weight, distribution=target
    )

    def objective(logits):
        policy = softmax(logits)
        shares = np.bincount(answers, policy)
        gaps = rel_entr(shares, target) if link == LogLink() else (shares - target) ** 2 / 2
        return gaps.sum() + weight * rel_entr(policy, reference).sum()

    best, found = minimize(objective, np.zeros(4), tol=1e-12), game.equilibrium()
    np.testing.assert_allclose(game.marginal(found), game.marginal(softmax(best.x)), atol=1e-4)
    assert game.objective(reference) == pytest.approx(objective(np.log(reference)))
    assert game.duality_gap(found) == pytest.approx(0, abs=1e-8)
