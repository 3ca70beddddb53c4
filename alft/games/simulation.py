"""What an estimator, mode and K would do to some answer distributions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import entr

from alft.answers.groups import Group
from alft.estimators import Estimator
from alft.estimators.links import Array
from alft.games.answer_shares import AnswerShares
from alft.games.dynamics import alternating_best_response
from alft.games.finite import FiniteGame, NotCertified


@dataclass
class Outcome:
    """Means over the distributions. With no certified equilibrium, some are None."""

    estimator: str
    mode: str
    group_size: int
    distance: float | None
    """Total variation from the equilibrium of the estimator's own link."""
    entropy: float
    equilibrium_entropy: float | None
    gradient_noise: float
    distance_by_step: Array | None
    entropy_by_step: Array


def zipf(answers: int, exponent: float = 1.0) -> Array:
    weights = np.arange(1.0, answers + 1) ** -exponent
    return np.asarray(weights / weights.sum())


def answer_distributions(groups: Sequence[Group], fewest: int, most: int) -> list[Array]:
    """The shares among the samples that have an answer, for prompts with so many distinct ones."""
    if not groups:
        return []
    shares = AnswerShares.of([replace(group, target=None) for group in groups])
    answered = (shares.start[(shares.owners == n) & (shares.ids >= 0)] for n in range(len(groups)))
    return [own / own.sum() for own in answered if fewest <= len(own) <= most]


def simulate(
    starts: Sequence[Array],
    estimator: Estimator,
    mode: str,
    group_size: int,
    rules: dict[str, Any],
    **options: int,
) -> Outcome:
    """`rules` are keywords of `FiniteGame`, and `options` of `alternating_best_response`.

    In the target game, `starts` are the targets, and play begins from equal probabilities.
    """
    rules = {**rules, "link": estimator.link}
    games = [
        FiniteGame(np.full(len(start), 1 / len(start)), distribution=start, **rules)
        if rules.get("game") == "target"
        else FiniteGame(start, **rules)
        for start in starts
    ]
    play = alternating_best_response(games, estimator, mode, group_size, **options)

    def entropy(policies: Sequence[Any]) -> Any:
        return np.mean([entr(policy).sum(axis=-1) for policy in policies], axis=0)

    def distance(policies: Sequence[Any]) -> Any:
        pairs = zip(policies, optima, strict=True)
        return np.mean([np.abs(policy - best).sum(axis=-1) / 2 for policy, best in pairs], axis=0)

    try:
        optima = [game.equilibrium() for game in games]
    except NotCertified:
        optima = []
    return Outcome(
        estimator.name,
        mode,
        group_size,
        distance=float(distance(play.policies)) if optima else None,
        entropy=float(entropy(play.policies)),
        equilibrium_entropy=float(entropy(optima)) if optima else None,
        gradient_noise=play.gradient_noise,
        distance_by_step=distance(play.path) if optima else None,
        entropy_by_step=entropy(play.path),
    )
