"""The best approximation of p·log p by p·P(p), by Remez exchange (the paper's section 5.1).

The exchange runs in a Chebyshev basis, where float64 is ample for any degree. Only the change to
Bernstein coefficients cancels badly, so that step is done in exact fractions.
"""

from dataclasses import dataclass
from fractions import Fraction
from functools import cache
from math import comb

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import xlogy

from alft.estimators.curves import crowded_grid, peaks
from alft.estimators.links import Array


@dataclass(frozen=True)
class BestApproximation:
    series: Array
    """P's coefficients over T_k(2p − 1)."""
    least_bias: float
    """ε*: the size at which the error alternates. No table can do better (de la Vallée Poussin)."""

    def __call__(self, p: Array) -> Array:
        return np.asarray(chebyshev.chebval(2 * p - 1, self.series))

    def error(self, p: Array) -> Array:
        return p * self(p) - xlogy(p, p)

    def table(self) -> Array:
        """P's Bernstein coefficients, each rounded once."""
        n = len(self.series) - 1

        def entry(k: int) -> Fraction:
            # T_m(2p − 1) = Σ_j (−1)^(m−j) C(2m, 2j) p^j (1−p)^(m−j), raised to degree n.
            total = sum(
                Fraction(weight) * (-1) ** (m - j) * comb(2 * m, 2 * j) * comb(n - m, k - j)
                for m, weight in enumerate(self.series)
                for j in range(min(m, k) + 1)
            )
            return Fraction(total, comb(n, k))

        return np.array([float(entry(k)) for k in range(n + 1)])


@cache
def best_approximation(samples: int) -> BestApproximation:
    # The error is 0 at p = 0 whatever P is, so that end is not among the n + 2 alternation points.
    points = crowded_grid(samples + 2)
    points[0] = points[1] / 8
    signs = (-1.0) ** np.arange(samples + 2)
    for _ in range(30):
        basis = points[:, None] * chebyshev.chebvander(2 * points - 1, samples)
        *series, level = np.linalg.solve(np.c_[basis, signs], xlogy(points, points))
        best = BestApproximation(np.array(series), abs(float(level)))
        points, heights = peaks(lambda p, best=best: np.abs(best.error(p)), samples)  # type: ignore[misc]
        if len(points) != samples + 2:
            break
        if heights.max() <= best.least_bias * (1 + 1e-7):
            return best
    raise ArithmeticError(f"The Remez exchange did not converge for {samples} samples.")


def least_bias(samples: int) -> float:
    """ε*(n), the least bias that any estimator of log p from n samples can have."""
    return best_approximation(samples).least_bias
