"""Rewards to compare the games with. They are not functions of a count, so they have no table."""

from dataclasses import dataclass

from alft.errors import InputError
from alft.estimators.base import Estimator
from alft.estimators.links import Array


class Baseline(Estimator):
    def table(self, samples: int) -> Array:
        raise InputError(f"{self.name} is a baseline: its reward is not a table of counts.")


@dataclass(frozen=True)
class Majority(Baseline):
    """1 for the group's most frequent answer. Answers that tie share the 1 evenly."""


@dataclass(frozen=True)
class Gold(Baseline):
    """1 for the labelled answer, in either game."""
