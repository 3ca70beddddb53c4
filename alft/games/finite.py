"""One prompt's game, over finitely many traces (Mohri et al. 2026, section 4.1).

With σ = +1 for coherence and −1 for diversity (the paper's −s), the policy minimises

    J(π) = λ·D_F(π‖π₀) − σβ·Φ(ν),       ν_z = Σ π_y over the traces y that answer z.

The game replaces Φ by its tangent at a target q:

    G(π, q) = λ·D_F(π‖π₀) − σβ·(Φ(q) + ⟨∇Φ(q), ν − q⟩).

For diversity J = max_q G, which is the paper's theorem. For coherence the tangent lies on the other
side and J = min_q G: the players cooperate, and there can be several equilibria.

The target game is diversity with a linear reward: −σβ·Φ(ν) becomes β·D_Φ(ν‖d), the Bregman
divergence from a given distribution d.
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
class FiniteGame:
    """A game that is small enough to solve exactly.

    Args:
        reference: π₀, a positive probability for each trace.
        answers: Each trace's answer, numbered from 0. By default each trace has its own.
        game: "coherence", "diversity" or "target".
        link: ∇Φ: `LogLink()` for the entropy, or a `PolynomialLink`.
        regulariser: ∇F: `LogLink()` for KL, `PolynomialLink((1,))` for squared Euclidean
            distance, or any other `PolynomialLink`.
        reward_scale: β.
        kl_weight: λ, the weight of the regulariser. Only in the target game may it be 0.
        distribution: d, a positive probability for each answer. For the target game alone.
    """

    reference: Any
    answers: Any = None
    _: KW_ONLY
    game: str = "coherence"
    link: Geometry = LogLink()
    regulariser: Geometry = LogLink()
    reward_scale: float = 1.0
    kl_weight: float = 1.0
    distribution: Any = None

    def __post_init__(self) -> None:
        require_choice("game", self.game, ("coherence", "diversity", "target"))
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
        if (self.distribution is None) == (self.game == "target"):
            raise InputError("game='target' needs a distribution, and no other game takes one.")
        if self.distribution is not None:
            self.distribution = self._target(self.distribution)
            if not self.distribution.all():
                raise InputError("Every answer needs a positive probability in the distribution.")
        unregularised = self.game == "target" and self.kl_weight == 0
        for name in ("reward_scale", *["kl_weight"] * (not unregularised)):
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
        if self.game != "coherence" or self.answers.max() == 0:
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
        if not self.kl_weight:  # Then min J is 0, at ν = d.
            return self.objective(policy)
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
        """The policy that minimises J. Raises `NotCertified` where that cannot be shown.

        With λ = 0 many policies have ν = d, and this is the nearest of them to π₀ in KL.
        """
        start = self.marginal(self.reference)
        if not self.kl_weight:
            return np.asarray(self.reference * (self.distribution / start)[self.answers])
        if isinstance(self.link, LogLink) and isinstance(self.regulariser, LogLink):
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
        if self.distribution is not None:  # ν* ∝ ν₀^(λ/(λ+β)) · d^(β/(λ+β))
            logs = self.kl_weight * np.log(start) + self.reward_scale * np.log(self.distribution)
            return np.asarray(softmax(logs / (self.kl_weight + self.reward_scale)))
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
        if not self.kl_weight:
            raise InputError("With kl_weight=0 a best response is not unique. Give a positive one.")
        reward = self.scale * (self.link(target) - self._aim)[self.answers]
        return np.asarray(self.regulariser(self.reference) + reward / self.kl_weight)

    @property
    def _aim(self) -> Array | float:
        """∇Φ(d)."""
        return 0.0 if self.distribution is None else self.link(self.distribution)

    def _penalty(self, policy: ArrayLike) -> float:
        """All of J but −σβ·Φ(ν)."""
        distance = geometry.divergence(self.regulariser, self._policy(policy), self.reference)
        if self.distribution is None:
            return self.kl_weight * distance
        shift = self.marginal(policy) - self.distribution
        tangent = self.link.potential(self.distribution) + self._aim * shift
        return self.kl_weight * distance - self.reward_scale * float(tangent.sum())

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
