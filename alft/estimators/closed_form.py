"""Estimators whose tables are formulas."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import digamma

from alft.errors import InputError
from alft.estimators.base import Estimator
from alft.estimators.links import Array, PolynomialLink
from alft.estimators.remez import best_approximation


@dataclass(frozen=True)
class KLLog(Estimator):
    """log(X/K) with the trace counted: log((k+1)/(n+1)) in terms of the n others."""

    name = "kl_log"
    counts_itself = True

    def table(self, samples: int) -> Array:
        self.require_samples(samples)
        return np.log(np.arange(1, samples + 2) / (samples + 1))


@dataclass(frozen=True)
class Taylor(Estimator):
    """log(k/n) + (n−k)/(2nk), and the minimax table's entry at k = 0 (the paper's section 5.6)."""

    def table(self, samples: int) -> Array:
        self.require_samples(samples)
        share = np.arange(1, samples + 1) / samples
        corrected = np.log(share) + (1 - share) / (2 * samples * share)
        return np.concatenate([best_approximation(samples)(np.zeros(1)), corrected])


@dataclass(frozen=True)
class Laplace(Estimator):
    """log((k + α) / (n + α·answers)), where `answers` is the number of possible answers."""

    alpha: float = 1.0
    answers: int = 2

    def __post_init__(self) -> None:
        if not (0 < self.alpha < np.inf and self.answers >= 1):
            raise InputError(
                f"laplace needs alpha > 0 and answers ≥ 1; got {self.alpha} and {self.answers}."
            )

    def table(self, samples: int) -> Array:
        self.require_samples(samples)
        return np.log((np.arange(samples + 1) + self.alpha) / (samples + self.alpha * self.answers))


@dataclass(frozen=True)
class Harmonic(Estimator):
    """H_k − H_n, whose expectation is the series of log p about 1, cut after n terms."""

    def table(self, samples: int) -> Array:
        self.require_samples(samples)
        return np.asarray(digamma(np.arange(1, samples + 2)) - digamma(samples + 1))


@dataclass(frozen=True)
class Polynomial(Estimator):
    """c₁p + c₂p² + … without bias, by U-statistics (the paper's section 4.4).

    Give `coefficients`, or `degree` alone for the single power p^degree.
    """

    coefficients: Sequence[float] | None = None
    degree: int | None = None

    def __post_init__(self) -> None:
        if (self.coefficients is None) == (self.degree is None):
            raise InputError(
                "polynomial needs either coefficients=[c1, c2, ...] for c1·p + c2·p² + ..., "
                "or degree=d for p^d, and not both."
            )
        if self.degree is not None and self.degree < 1:
            raise InputError(f"polynomial needs a degree of at least 1; got {self.degree}.")
        _ = self.link  # Checks convexity now rather than at the first table.

    @property
    def link(self) -> PolynomialLink:  # type: ignore[override]
        if self.degree is not None:
            return PolynomialLink((0.0,) * (self.degree - 1) + (1.0,))
        assert self.coefficients is not None
        return PolynomialLink(tuple(float(c) for c in self.coefficients))

    def table(self, samples: int) -> Array:
        polynomial = self.link.polynomial
        self.require_samples(samples, least=polynomial.degree())
        # Column m is k(k−1)…(k−m) / n(n−1)…(n−m): the chance that m + 1 of the samples, drawn
        # without replacement, all hit. Its expectation is p^(m+1).
        drawn = np.arange(polynomial.degree())
        chances = (np.arange(samples + 1)[:, None] - drawn).clip(min=0) / (samples - drawn)
        return np.asarray(chances.cumprod(axis=1) @ polynomial.coef[1:])


class Euclidean(Polynomial):
    """k/n, for the link h(p) = p."""

    def __init__(self) -> None:
        super().__init__(degree=1)


class Quadratic(Polynomial):
    """k(k−1) / n(n−1), for the link h(p) = p²."""

    def __init__(self) -> None:
        super().__init__(degree=2)
