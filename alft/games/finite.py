"""One prompt's game, over finitely many traces (Mohri et al. 2026, section 4.1).

With σ = +1 for coherence and −1 for diversity (the paper's −s), the policy minimises

    J(π) = λ·D_F(π‖π₀) − σβ·Φ(ν),       ν_z = Σ π_y over the traces y that answer z.

The game replaces Φ by its tangent at a target q:

    G(π, q) = λ·D_F(π‖π₀) − σβ·(Φ(q) + ⟨∇Φ(q), ν − q⟩).

For diversity J = max_q G, which is the paper's theorem. For coherence the tangent lies on the other
side and J = min_q G: the players cooperate, and there can be several equilibria.
"""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import ArrayLike
from scipy.special import softmax

from alft.errors import InputError, require_choice
from alft.estimators.links import Array, LogLink
from alft.games import geometry
from alft.games.geometry import Geometry


class NotCertified(InputError):
    """The objective is not known to be convex, so a stationary point need not be the optimum."""


def total_variation(first: ArrayLike, second: ArrayLike) -> float:
    return float(np.abs(np.subtract(first, second)).sum() / 2)


@dataclass(eq=False)
class Game:
    """A game that is small enough to solve exactly.

    Args:
        reference: π₀, a positive probability for each trace.
        answers: Each trace's answer, numbered from 0. By default each trace has its own.
        game: "coherence" or "diversity".
        link: ∇Φ: `LogLink()` for the entropy, or a `PolynomialLink`.
        regulariser: ∇F: `LogLink()` for KL, `PolynomialLink((1,))` for squared Euclidean
            distance, or any other `PolynomialLink`.
        reward_scale: β.
        kl_weight: λ, the weight of the regulariser.
    """

    reference: Any
    answers: Any = None
    _: KW_ONLY
    game: str = "coherence"
    link: Geometry = LogLink()
    regulariser: Geometry = LogLink()
    reward_scale: float = 1.0
    kl_weight: float = 1.0

    def __post_init__(self) -> None:
        require_choice("game", self.game, ("coherence", "diversity"))
        self.reference = _distribution("reference", self.reference)
        size = len(self.reference)
        self.answers = np.arange(size) if self.answers is None else np.asarray(self.answers)
        numbered = self.answers.dtype.kind == "i" and set(self.answers.flat) == set(
            range(self.answers.max() + 1)
        )
        if self.answers.shape != (size,) or not numbered:
            raise InputError(f"answers must number the {size} traces' answers from 0, with no gap.")
        if not self.reference.all():
            raise InputError("Every trace needs a positive probability in the reference.")
        for name in ("reward_scale", "kl_weight"):
            if not 0 < getattr(self, name) < math.inf:
                raise InputError(f"{name} must be above 0; got {getattr(self, name)}.")

    @property
    def scale(self) -> float:
        """σβ."""
        return self.reward_scale if self.game == "coherence" else -self.reward_scale

    def marginal(self, policy: ArrayLike) -> Array:
        """ν."""
        return np.bincount(self.answers, self._policy(policy)).astype(np.float64)

    def objective(self, policy: ArrayLike) -> float:
        """J(π)."""
        potential = self.link.potential(self.marginal(policy)).sum()
        return self._penalty(policy) - self.scale * float(potential)

    def value(self, policy: ArrayLike, target: ArrayLike) -> float:
        """G(π, q)."""
        target = self._target(target)
        shift = self.marginal(policy) - target
        slope = self.link(target[shift != 0]) @ shift[shift != 0]
        return self._penalty(policy) - self.scale * float(self.link.potential(target).sum() + slope)

    def best_response(self, target: ArrayLike) -> Array:
        """The policy that minimises G(·, q): the reference, shifted by the reward and projected."""
        return geometry.project(self.regulariser, self._scores(self._target(target)))

    def target_step(self, policy: ArrayLike) -> Array:
        """The q at which G(π, q) = J(π). It is the policy's own answer distribution."""
        return self.marginal(policy)

    @property
    def convexity_threshold(self) -> float:
        """A weight κ such that κ·F(π) − σβ·Φ(ν) is convex. For λ > κ, J has just one minimum.

        Answer by answer, the Hessian asks for κ ≥ β·φ″(ν_z)·Σ_y 1/f″(π_y). For entropy with KL that
        is κ = β, and is sharp. Elsewhere it is sufficient: J may be convex a little below it.
        """
        if self.game == "diversity" or self.answers.max() == 0:
            return 0.0
        if isinstance(self.link, LogLink):
            return self.reward_scale if isinstance(self.regulariser, LogLink) else math.inf
        curvature = self.link.polynomial.deriv()
        if isinstance(self.regulariser, LogLink):
            return self.reward_scale * geometry.extremes(Polynomial([0, 1]) * curvature)[1]
        least = geometry.extremes(self.regulariser.polynomial.deriv())[0]
        traces = int(np.bincount(self.answers).max())
        steepest = geometry.extremes(curvature)[1]
        return self.reward_scale * steepest * traces / least if least > 0 else math.inf

    def duality_gap(self, policy: ArrayLike, target: ArrayLike | None = None) -> float:
        """An upper bound on J(π) − min J, which is zero only at the equilibrium.

        For diversity it is max_q G(π, q) − min_π G(π, q). For coherence that is no bound, and
        G(·, ν′) − κ·D_F(·‖π′), which lies below J for any policy π′, takes the place of G(·, q).
        """
        self._require_convex()
        if not (kappa := self.convexity_threshold):
            target = self.target_step(policy) if target is None else self._target(target)
            if not np.isfinite(self.link(target)).all():
                return math.inf
            return self.objective(policy) - self.value(self.best_response(target), target)
        anchor = self._policy(policy) if target is None else self.best_response(target)
        if not np.isfinite(self.regulariser(anchor)).all():
            return math.inf
        target, share = self.marginal(anchor), kappa / self.kl_weight
        scores = (self._scores(target) - share * self.regulariser(anchor)) / (1 - share)
        lowest = geometry.project(self.regulariser, scores)
        distance = geometry.divergence(self.regulariser, lowest, anchor)
        return self.objective(policy) - (self.value(lowest, target) - kappa * distance)

    def equilibrium(self) -> Array:
        """The policy that minimises J. Raises `NotCertified` where that cannot be shown."""
        if isinstance(self.link, LogLink) and isinstance(self.regulariser, LogLink):
            start = self.marginal(self.reference)
            return np.asarray(self.reference * (self._entropy_optimum(start) / start)[self.answers])
        self._require_convex()

        def masses(shift: float) -> Array:
            # Stationarity: f′(π_y) = f′(π₀_y) + σβ/λ·h(ν_z) − τ, where ν_z is the sum of those π_y.
            def traces(target: Array) -> Array:
                return geometry.inverse(self.regulariser, self._scores(target) - shift)

            def surplus(target: Array) -> Array:
                return np.asarray(target - np.bincount(self.answers, traces(target)))

            return traces(np.maximum(geometry.crossing(surplus, self.answers.max() + 1), 1e-300))

        return geometry.normalised(masses)

    def _entropy_optimum(self, start: Array) -> Array:
        """ν* ∝ ν₀^(λ/(λ−σβ)). For λ ≤ σβ, J is concave in ν, and least at the likeliest answer."""
        if self.kl_weight > self.scale:
            return np.asarray(
                softmax(np.log(start) * self.kl_weight / (self.kl_weight - self.scale))
            )
        if np.isclose(start, start.max(), rtol=1e-12).sum() > 1:
            raise NotCertified(
                "With kl_weight ≤ reward_scale, answers that tie are each an optimum."
            )
        return np.asarray(start == start.max(), dtype=np.float64)

    def _require_convex(self) -> None:
        if self.kl_weight <= (threshold := self.convexity_threshold):
            where = (
                f"above {threshold:g}" if threshold < math.inf else "nowhere, with this regulariser"
            )
            raise NotCertified(
                f"The coherence objective may have several minima at kl_weight={self.kl_weight:g}. "
                f"It is known to be strictly convex {where}."
            )

    def _scores(self, target: Array) -> Array:
        reward = self.scale * self.link(target)[self.answers]
        return np.asarray(self.regulariser(self.reference) + reward / self.kl_weight)

    def _penalty(self, policy: ArrayLike) -> float:
        return self.kl_weight * geometry.divergence(
            self.regulariser, self._policy(policy), self.reference
        )

    def _policy(self, values: ArrayLike) -> Array:
        return _distribution("policy", values, len(self.reference))

    def _target(self, values: ArrayLike) -> Array:
        return _distribution("target", values, self.answers.max() + 1)


def _distribution(name: str, values: ArrayLike, size: int | None = None) -> Array:
    array = np.asarray(values, dtype=np.float64)
    if array.shape != (size or array.size,) or (array < 0).any() or not abs(array.sum() - 1) < 1e-6:
        raise InputError(
            f"The {name} must be {size or 'a list of'} probabilities that sum to 1; got "
            f"{np.array2string(array, threshold=8)}."
        )
    return array
