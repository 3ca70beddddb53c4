"""Estimators of log p whose tables come from a solver.

`programs` is imported only on a cache miss, because importing CVXPY takes a second.
"""

from dataclasses import dataclass

import numpy as np

from alft.errors import InputError
from alft.estimators import curves
from alft.estimators.base import Estimator
from alft.estimators.cache import cached_table
from alft.estimators.links import Array
from alft.estimators.remez import best_approximation, least_bias

MAX_ENTRY = 1e7
"""The bound on a minimax entry, a little above what 32 samples need. Entries about double with
each further sample, and rounding them to float64 would soon cost more bias than they remove."""


@dataclass(frozen=True)
class Minimax(Estimator):
    """The least-biased table (the paper's section 5.1) with no entry beyond ±MAX_ENTRY.

    That is the true optimum up to 33 samples. Beyond, the certificate's `bias_ratio` gives the
    distance from it.
    """

    def table(self, samples: int) -> Array:
        self.require_samples(samples)
        return cached_table(f"minimax-{samples}", lambda: self._solve(samples))

    def _solve(self, samples: int) -> Array:
        if samples <= 33:
            return _within(1.001 * least_bias(samples), best_approximation(samples).table())
        from alft.estimators import programs

        return programs.bounded_minimax_table(samples, MAX_ENTRY)


@dataclass(frozen=True)
class Monotone(Estimator):
    """The least-biased table that never decreases."""

    def table(self, samples: int) -> Array:
        self.require_samples(samples)
        return cached_table(f"monotone-{samples}", lambda: self._solve(samples))

    def _solve(self, samples: int) -> Array:
        from alft.estimators import programs

        return programs.monotone_table(samples)


@dataclass(frozen=True)
class AQP(Estimator):
    """The table of least second moment within a bias budget (the paper's section 6.2).

    The budget is `bias_budget`, or `bias_ratio` times the least possible bias ε*. By default it is
    the monotone table's bias, which is the knee of the frontier.
    """

    bias_ratio: float | None = None
    bias_budget: float | None = None

    def __post_init__(self) -> None:
        if self.bias_ratio is not None and self.bias_budget is not None:
            raise InputError("aqp takes bias_ratio or bias_budget, not both.")
        for setting, value in vars(self).items():
            if value is not None and not np.isfinite(value):
                raise InputError(f"aqp needs a finite {setting}; got {value}.")

    def budget(self, samples: int) -> float:
        if self.bias_budget is not None:
            return float(self.bias_budget)
        if self.bias_ratio is not None:
            return float(self.bias_ratio * least_bias(samples))
        return curves.bias(Monotone().table(samples), self.link)

    def table(self, samples: int) -> Array:
        self.require_samples(samples)
        key = f"aqp-{samples}-ratio-{self.bias_ratio}-budget-{self.bias_budget}"
        return cached_table(key, lambda: self._solve(samples))

    def _solve(self, samples: int) -> Array:
        from alft.estimators import programs

        budget = self.budget(samples)
        # The monotone table shows that its own bias can be met, with no need of the slower minimax.
        if budget < AQP().budget(samples):
            tightest = Minimax().table(samples)
            least = curves.bias(tightest, self.link)
            if budget < least * (1 - _ROUNDING):
                raise InputError(
                    f"aqp cannot meet a bias budget of {budget:.4g} with {samples} samples. The "
                    f"least that it can meet is bias_budget={least * 1.0001:.5g}, or "
                    f"bias_ratio={least / least_bias(samples) * 1.0001:.5g}."
                )
            if budget <= least * (1.001 if samples <= 33 else 1.01):
                return tightest  # So close to the limit, there is nothing left to choose.
        return _within(budget, programs.aqp_table(samples, budget))


_ROUNDING = 1e-5
"""The relative error in a bias that comes of storing entries of up to MAX_ENTRY in float64."""


def _within(budget: float, table: Array) -> Array:
    bias = curves.bias(table, Estimator.link)
    if not bias <= budget * (1 + _ROUNDING):
        raise ArithmeticError(f"A solved table has bias {bias:.6g}, over its budget {budget:.6g}.")
    return table
