"""Measure each checkable claim of the paper, and rewrite the table in docs/results.md.

python -m benchmarks.paper_claims
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.stats import binom, hypergeom

from alft.estimators import LogLink, curves, get_estimator, least_bias
from alft.games import FiniteGame, alternating_best_response, mirror_descent, total_variation
from alft.games.simulation import zipf

PAGE = Path(__file__).parents[1] / "docs" / "results.md"


class Claim(NamedTuple):
    text: str
    measured: str
    holds: bool


def slope(sizes: list[int], values: list[float]) -> float:
    """The exponent of the power law that fits best."""
    return float(np.polyfit(np.log(sizes), np.log(np.abs(values)), 1)[0])


def worst_bias_slope(name: str, sizes: list[int]) -> float:
    return slope(sizes, [get_estimator(name).certificate(size).bias for size in sizes])


def error_at(table: np.ndarray, p: float) -> float:
    return float(curves.weighted_error(table, LogLink(), np.array([p]))[0])


def about_bias() -> Iterator[Claim]:
    size, p = 256, 0.3
    hits = np.arange(1, size + 1)
    formula = -(1 - p) / (2 * size * p)
    ratio = (binom.pmf(hits, size, p) @ np.log(hits / size) - np.log(p)) / formula
    yield Claim(
        "§3: log(X/K) has bias −(1−p)/2Kp",
        f"Exact bias is {ratio:.3f} of that at K=256, p=0.3",
        abs(ratio - 1) < 0.02,
    )

    own = error_at(get_estimator("kl_log").table(15), 0.02) / 0.02
    yield Claim(
        "§3: the log that training looks up is too low for rare answers",
        f"A trace counts itself, so its bias is {own:+.2f} at K=16, p=0.02",
        own < 0,
    )

    grid = np.linspace(0, 1, 101)
    worst = max(
        np.abs(
            curves.expectation(get_estimator("polynomial", degree=d).table(16), grid) - grid**d
        ).max()
        for d in range(1, 17)
    )
    yield Claim(
        "§4: U-statistics are unbiased",
        f"Largest error {worst:.0e} for degrees 1 to 16",
        worst < 1e-12,
    )

    sizes = [32, 64, 128, 256]
    rate = slope([n + 1 for n in sizes], [least_bias(n) for n in sizes])
    yield Claim(
        "§5: the least bias falls as 1/K²",
        f"Exponent {rate:.2f}; (K+1)²·ε* = {257**2 * least_bias(256):.3f} at K=256",
        abs(rate + 2) < 0.05,
    )

    rate = slope(sizes[1:], [error_at(get_estimator("taylor").table(n), 0.4) for n in sizes[1:]])
    yield Claim(
        "§5: Taylor's bias is O(1/K²) at a fixed p", f"Exponent {rate:.2f} at p=0.4", rate < -1.9
    )
    rate = worst_bias_slope("taylor", sizes)
    yield Claim(
        "§5: Taylor's worst bias is Ω(1/K)", f"Exponent {rate:.2f}, as of log K / K", rate > -1.05
    )
    rate = worst_bias_slope("laplace", sizes)
    yield Claim(
        "§5: Laplace smoothing has bias of order 1/K", f"Exponent {rate:.2f}", abs(rate + 1) < 0.1
    )


def about_variance() -> Iterator[Claim]:
    def split_over_whole(size: int, p: float) -> float:
        """Variances with the best control variate, summed exactly over both halves' counts."""
        half, hits = size // 2, np.arange(size // 2 + 1)
        chances = np.outer(*[binom.pmf(hits, half, p)] * 2).ravel()
        first = np.repeat(get_estimator("taylor").table(half), half + 1)
        moments = np.cov(first, np.subtract.outer(hits, hits).ravel(), aweights=chances, ddof=0)
        whole = curves.weighted_variance(get_estimator("taylor").table(size), np.array([p]))[0] / p
        return float((moments[0, 0] - moments[0, 1] ** 2 / moments[1, 1]) / whole)

    small, large = split_over_whole(16, 0.3), split_over_whole(256, 0.3)
    yield Claim(
        "§6: sample splitting does not lower the variance",
        f"{small:.2f} times the unsplit variance at K=16, and {large:.2f} at K=256",
        min(small, large) >= 1,
    )

    # Splitting with γ = 0, averaged over which half is used: no worse, and a table of the count.
    hits = np.arange(17)[:, None]
    split = hypergeom.pmf(np.arange(9), 16, hits, 8) @ get_estimator("taylor").table(8)
    ours = get_estimator("aqp", bias_budget=curves.bias(split, LogLink())).certificate(16)
    theirs = curves.second_moment(split)
    yield Claim(
        "§6: the AQP dominates sample splitting",
        f"Second moment {ours.second_moment:.1f} against {theirs:.1f}, at equal bias and K=16",
        ours.second_moment < theirs,
    )

    largest = [
        get_estimator("aqp", bias_ratio=1.0001).certificate(n).largest_entry for n in (8, 16, 32)
    ]
    yield Claim(
        "§6: AQP entries stay O(1)",
        "At the budget ε* they reach {:.0f}, {:.0f} and {:.0e} for K=8, 16 and 32".format(*largest),
        largest[-1] < 10 * largest[0],
    )


def about_training() -> Iterator[Claim]:
    games = [FiniteGame(zipf(16), game="diversity")] * 8
    optimum = games[0].equilibrium()

    def distance(name: str, mode: str, steps: int = 300) -> float:
        policies = alternating_best_response(games, get_estimator(name), mode, steps=steps).policies
        return float(np.mean([total_variation(policy, optimum) for policy in policies]))

    start, paper, ours = (
        total_variation(zipf(16), optimum),
        distance("minimax", "paper"),
        distance("aqp", "unbiased"),
    )
    yield Claim(
        "§5: Algorithm 1 ends near the equilibrium",
        f"Distance {start:.3f} → {paper:.3f}; `mode=unbiased` with `aqp` ends at {ours:.3f}",
        paper < 0.03,
    )
    fast, slow = distance("aqp", "unbiased", 30), distance("minimax", "unbiased", 30)
    yield Claim(
        "§6: the AQP converges faster than minimax",
        f"Distance {fast:.3f} against {slow:.3f} after 30 steps of `mode=unbiased`",
        fast < slow,
    )

    def loss_at_rest(samples: int) -> float:
        """The duality gap where the expected update with the minimax table vanishes."""
        table, policy = get_estimator("minimax").table(samples), games[0].reference
        for _ in range(300):
            policy = (
                policy**0.8
                * (games[0].reference / np.exp(curves.expectation(table, policy))) ** 0.2
            )
            policy /= policy.sum()
        return games[0].duality_gap(policy)

    sizes = [4, 8, 16, 32]
    rate = slope(sizes, gaps := [loss_at_rest(size) for size in sizes])
    yield Claim(
        "§5: minimax rewards give an O(1/K²)-approximate equilibrium",
        f"With `mode=unbiased` and no noise: gap {gaps[-1]:.0e} at K=33, exponent {rate:.1f}",
        rate <= -2,
    )

    quadratic = get_estimator("quadratic")
    game = FiniteGame(zipf(16), game="diversity", link=quadratic.link, reward_scale=4)
    steps = [100, 400, 1600, 6400]
    rate = slope(
        steps,
        [
            np.mean(
                [
                    game.duality_gap(*mirror_descent(game, quadratic, steps=t, seed=s))
                    for s in range(10)
                ]
            )
            for t in steps
        ],
    )
    yield Claim(
        "Appendix: the mean iterates' gap is O(1/√T)",
        f"Exponent {rate:.2f} in the quadratic diversity game",
        rate <= -0.5,
    )


def about_the_game() -> Iterator[Claim]:
    pairs = np.random.default_rng(0).dirichlet(np.ones(16), (1000, 2))
    for name in ("diversity", "coherence"):
        game = FiniteGame(zipf(16), game=name)
        above = sum(game.value(policy, target) > game.objective(policy) for policy, target in pairs)
        yield Claim(
            f"§4: J(π) = max G(π, q) over q, for {name}",
            f"G exceeds J at {above} of 1000 random pairs",
            above == 0,
        )

    game = FiniteGame(zipf(16), game="diversity")
    policy, best = game.reference, game.objective(game.equilibrium())
    excess = game.value(policy, np.full(16, 1 / 16)) - best
    yield Claim(
        "§4: G(π, q) within ε of the game's value makes π ε-optimal",
        f"At π₀ with a uniform q, G is {excess:+.2f} from the value, yet J is "
        f"{game.objective(policy) - best:+.2f}; q must be a best response",
        game.objective(policy) - best <= max(excess, 0),
    )


def main() -> None:
    claims = [*about_bias(), *about_the_game(), *about_variance(), *about_training()]
    claims.sort(key=lambda claim: (claim.text[0] == "A", claim.text[:2]))
    rows = [f"| {c.text} | {c.measured} | {'yes' if c.holds else '**no**'} |" for c in claims]
    table = "\n".join(["| Claim | Measured | Holds |", "|---|---|---|", *rows])
    page = re.sub(r"\| Claim \|.*?(?=\n\n)", lambda _: table, PAGE.read_text("utf-8"), flags=re.S)
    PAGE.write_text(page, "utf-8")
    print(table)


if __name__ == "__main__":
    main()
