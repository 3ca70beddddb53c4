"""Links h = ∇Φ: the functions of an answer's probability that tables estimate."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import NDArray
from scipy.special import xlogy

from alft.errors import InputError

Array = NDArray[np.float64]


class Link(Protocol):
    def __call__(self, p: Array) -> Array:
        """h(p)."""

    def weighted(self, p: Array) -> Array:
        """p·h(p), the form in which h enters a policy gradient. It is finite at 0."""

    def potential(self, p: Array) -> Array:
        """φ(p), where Φ(ν) = Σ φ(ν_z) and φ′ = h."""


@dataclass(frozen=True)
class LogLink:
    """h(p) = log p, the link of the KL game. Φ is the negative entropy, less a constant."""

    def __call__(self, p: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(p)

    def weighted(self, p: Array) -> Array:
        return xlogy(p, p)

    def potential(self, p: Array) -> Array:
        return xlogy(p, p) - p


@dataclass(frozen=True)
class PolynomialLink:
    """h(p) = c₁p + c₂p² + …, which must rise on (0, 1] (Mohri et al. 2026, Proposition 3)."""

    coefficients: tuple[float, ...]

    def __post_init__(self) -> None:
        if not (np.isfinite(self.coefficients).all() and any(self.coefficients)):
            raise InputError(
                f"coefficients={list(self.coefficients)} must be finite and not all zero."
            )
        # Dividing out the factors of p leaves a polynomial with the sign of φ″ on (0, 1] that is
        # not zero at 0, so its least value on the closed interval decides.
        curvature = Polynomial(np.trim_zeros(self.polynomial.deriv().coef))
        candidates = np.r_[0.0, 1.0, curvature.deriv().roots().real.clip(0, 1)]
        worst = candidates[curvature(candidates).argmin()]
        if curvature(worst) <= 1e-12 * np.abs(curvature.coef).max():
            raise InputError(
                f"coefficients={list(self.coefficients)} give a potential that is not strictly "
                f"convex: Σ m·c_m·p^(m−1) must be positive on (0, 1], and is not near "
                f"p={worst:.3g}. To reverse the reward, change `game`, not the signs."
            )

    @property
    def polynomial(self) -> Polynomial:
        return Polynomial([0.0, *self.coefficients]).trim()

    def __call__(self, p: Array) -> Array:
        return np.asarray(self.polynomial(p))

    def weighted(self, p: Array) -> Array:
        return p * self(p)

    def potential(self, p: Array) -> Array:
        return np.asarray(self.polynomial.integ()(p))
