"""The Bregman geometry of a separable potential F(π) = Σ f(π_y), given by its link f′.

The log link gives the KL divergence and softmax; f′(p) = p gives half the squared Euclidean
distance and sparsemax (Mohri et al. 2026, section 4.1).
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import Polynomial
from scipy.optimize import brentq
from scipy.special import rel_entr, softmax

from alft.estimators.links import Array, LogLink, PolynomialLink

Geometry = LogLink | PolynomialLink


def divergence(link: Geometry, policy: Array, reference: Array) -> float:
    """D_F(π‖π₀) = F(π) − F(π₀) − ⟨∇F(π₀), π − π₀⟩."""
    if isinstance(link, LogLink):
        return float(rel_entr(policy, reference).sum())
    tangent = link.potential(reference) + link(reference) * (policy - reference)
    return float((link.potential(policy) - tangent).sum())


def project(link: Geometry, scores: Array) -> Array:
    """The distribution that maximises ⟨scores, π⟩ − F(π)."""
    if isinstance(link, LogLink):
        return np.asarray(softmax(scores))
    if link.polynomial.degree() == 1:
        return sparsemax(scores / link.coefficients[0])
    return normalised(lambda shift: inverse(link, scores - scores.max() - shift))


def sparsemax(scores: Array) -> Array:
    """The nearest distribution in Euclidean distance (Martins and Astudillo 2016)."""
    falling = np.sort(scores)[::-1]
    thresholds = (falling.cumsum() - 1) / np.arange(1, len(scores) + 1)
    return np.asarray(np.maximum(scores - thresholds.max(), 0))


def inverse(link: Geometry, values: Array) -> Array:
    """(f′)⁻¹, held within [0, 1]."""
    if isinstance(link, LogLink):
        return np.exp(np.minimum(values, 0))
    if link.polynomial.degree() == 1:
        return np.clip(values / link.coefficients[0], 0, 1)
    coefficients = np.array([*reversed(link.coefficients), 0.0])
    return crossing(lambda p: np.polyval(coefficients, p) - values, len(values))


def crossing(rising: Callable[[Array], Array], size: int) -> Array:
    """Where each of `size` rising functions crosses zero in [0, 1], or else the nearer end."""
    low = np.zeros(size)
    for width in 0.5 ** np.arange(1, 53):
        low += width * (rising(low + width) <= 0)
    return low


def normalised(masses: Callable[[float], Array]) -> Array:
    """`masses(τ)` at the multiplier τ where they sum to 1. They must fall as τ rises."""

    def excess(shift: float) -> float:
        return float(masses(shift).sum() - (1 - 1e-13))

    reach = 1.0
    while excess(-reach) < 0 or excess(reach) > 0:
        reach *= 4
    found = masses(brentq(excess, -reach, reach, xtol=1e-14))
    return np.asarray(found / found.sum())


def extremes(polynomial: Polynomial) -> tuple[float, float]:
    """The least and the greatest value on [0, 1]."""
    values = polynomial(np.r_[0.0, 1.0, polynomial.deriv().roots().real.clip(0, 1)])
    return float(values.min()), float(values.max())
