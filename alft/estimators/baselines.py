"""Rewards to compare the games with. They estimate no answer's share, so they have no table."""

from abc import abstractmethod
from dataclasses import dataclass
from math import comb

import numpy as np

from alft.errors import InputError
from alft.estimators.base import Estimator
from alft.estimators.links import Array


class Baseline(Estimator):
    has_table = False

    def table(self, samples: int) -> Array:
        raise InputError(f"{self.name} is a baseline: its reward is not a table of counts.")


@dataclass(frozen=True)
class Majority(Baseline):
    """1 for the group's most frequent answer. Answers that tie share the 1 evenly."""


class Labelled(Baseline):
    """Rewards the labelled answer, in either game. A wrong one gets 0.

    With p the chance of a right answer, a reward whose expectation over the siblings is J′(p)
    makes the expected gradient that of J(p).
    """

    needs_labels = weighs_groups = True

    @abstractmethod
    def by_hits(self, siblings: int) -> Array:
        """A right answer's reward when 0 … `siblings` of the other traces are right too."""


@dataclass(frozen=True)
class Gold(Labelled):
    """J = p."""

    weighs_groups = False

    def by_hits(self, siblings: int) -> Array:
        return np.ones(siblings + 1)


@dataclass(frozen=True)
class PassAtK(Labelled):
    """J = 1 − (1 − p)^k, the chance that one of k traces is right.

    A right trace gets k times the chance that k − 1 siblings, drawn without replacement, are all
    wrong. That is the leave-one-out estimator of Walder and Karkhanis (2025, arXiv 2505.15201) that
    they call s^(loo−1), for rewards of 0 or 1.
    """

    k: int = 4

    def __post_init__(self) -> None:
        if type(self.k) is not int or self.k < 1:
            raise InputError(f"pass_at_k needs a whole k of 1 or more; got k={self.k!r}.")
        object.__setattr__(self, "least_group_size", max(2, self.k))

    @property
    def name(self) -> str:
        return "pass_at_k"

    def by_hits(self, siblings: int) -> Array:
        if self.k > siblings + 1:
            raise InputError(
                f"pass_at_k with k={self.k} needs groups of that many; got K={siblings + 1}. "
                "Lower estimator.k, or raise K."
            )
        ways = [comb(siblings - hits, self.k - 1) for hits in range(siblings + 1)]
        return np.array([self.k * way / ways[0] for way in ways])


@dataclass(frozen=True)
class MaxRL(Labelled):
    """J = Σ pass@k / k over k ≤ K: the series of log p in 1 − p, up to its K-th term.

    The right traces share a fixed sum (Tajwar et al. 2026, arXiv 2602.02710).
    """

    def by_hits(self, siblings: int) -> Array:
        return (siblings + 1) / np.arange(1, siblings + 2)
