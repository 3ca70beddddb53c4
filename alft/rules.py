"""The reward of each trace, from the counts of its group's answers, as batched tensor operations.

With X_i the count of trace i's answer among its group's K traces, t_n the estimator's table for n
samples, σ = +1 for coherence or −1 for diversity, and β the reward scale:

    unbiased   R_i = σβ·t_{K−1}[X_i − 1]      an estimate from the other K−1 traces
    paper      R_i = σβ·t_K[X_i]              Algorithm 1 of Mohri et al. (2026)

With an `agreement` between answers, X_i is random, and R_i is that entry's expectation.

`Rules` is that. Its subclasses are the target game, reference voters and the baselines.
"""

import math
from dataclasses import dataclass, fields
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from alft.counts import Answers, floats, require_shape, siblings
from alft.errors import InputError, require_choice
from alft.estimators.base import Estimator, checked_table
from alft.estimators.baselines import Labelled
from alft.estimators.curves import expectation
from alft.estimators.group_tables import MODES, baseline_table, reward_table
from alft.estimators.links import Array

SIGNS = {"coherence": 1.0, "diversity": -1.0, "target": -1.0}
DEFAULT_SCALING = {"unbiased": "none", "paper": "group"}
DEFAULT_MARGINS = {"right": 0.25, "wrong": 4.0}
STD_FLOOR = 1e-4
"""Algorithm 1's ε. The value, and Bessel's correction in the deviation, are TRL's."""


@dataclass(frozen=True)
class Rules:
    """How counts become rewards and advantages. `Rules(...)` gives the subclass that fits."""

    estimator: Estimator
    game: str = "coherence"
    mode: str = "unbiased"
    reward_scale: float = 1.0
    no_answer_reward: float | None = None
    scale_rewards: str | None = None
    """Which deviation to divide by, as in TRL: "group", "batch" or "none". None is the mode's."""
    voted: bool = False
    """Whether the counts are those of reference voters, and not the group's own."""
    among: str = "all"
    """With u_i = β·(max t − t[X_i − 1]) the reward for rarity, U its range and g = margin · U:

        among   a right answer   a wrong answer
        right   g + u_i          0
        wrong   g + U            u_i
    """
    margin: float | None = None
    for_group_mean: bool = False
    """For a trainer that subtracts its group's mean: R_i = σβ·t_{K−2}[min(X_i − 1, K − 2)].

    That leaves Σ_j (R_i − R_j) / K. A pair with one answer cancels, and in a pair with two each
    count comes from the other K−2 traces. So the gradient is exact, times (K−1)/K.
    """

    def __new__(cls, *arguments: Any, **options: Any) -> "Rules":
        given = dict(zip((field.name for field in fields(cls)), arguments, strict=False)) | options
        return super().__new__(_fitting(**given) if cls is Rules and given else cls)

    def __post_init__(self) -> None:
        require_choice("game", self.game, SIGNS)
        require_choice("mode", self.mode, MODES)
        require_choice("scale_rewards", self.scaling, ("none", "group", "batch"))
        if not 0 <= self.reward_scale < math.inf:
            raise InputError(
                f"reward_scale must be finite and not negative; got {self.reward_scale}. "
                "To pay for rarity, use game=diversity."
            )
        if not math.isfinite(self.no_answer_reward or 0):
            raise InputError(f"no_answer_reward must be finite; got {self.no_answer_reward}.")
        require_choice("among", self.among, ("all", "right", "wrong"))
        if self.among != "all" and (self.game != "diversity" or self.estimator.needs_labels):
            raise InputError(
                f"among={self.among} needs game=diversity and an estimator that counts answers; "
                f"got game={self.game} and estimator={self.estimator.name}."
            )
        if self.margin is not None and not 0 < self.margin < math.inf:
            raise InputError(f"margin must be above 0; got {self.margin}.")
        if self.estimator.weighs_groups and self.scaling == "group":
            raise InputError(
                f"{self.estimator.name} gives each group a weight, which dividing by its deviation "
                "would undo, leaving estimator=gold. Use mode=unbiased and scale_rewards=none."
            )

    @property
    def needs_labels(self) -> bool:
        return self.estimator.needs_labels or self.among != "all"

    @property
    def scaling(self) -> str:
        return self.scale_rewards or DEFAULT_SCALING[self.mode]

    @property
    def scale(self) -> float:
        """σβ."""
        return self.reward_scale * (1 if self.estimator.needs_labels else SIGNS[self.game])

    def table(self, group_size: int) -> Array:
        """The entries that rewards are looked up in, by the number of others that agree."""
        if self.for_group_mean:
            return _with_last_twice(checked_table(self.estimator, group_size - 2))
        return reward_table(self.estimator, group_size, self.mode)

    def bounds(self, group_size: int) -> tuple[float, float]:
        """The least and the greatest reward that a count can give."""
        rewards = self.scale * self.table(group_size)
        return float(rewards.min()), float(rewards.max())

    def unanswered(self, group_size: int) -> float:
        """The fixed reward of a trace without an answer: by default β below the least other."""
        if self.no_answer_reward is not None:
            return self.no_answer_reward
        return self._least(group_size) - self.reward_scale

    def rewards_of(self, answers: Answers, estimates: Tensor | None = None) -> Tensor:
        """R [groups, traces]. Given `estimates` of the link, those replace the table's."""
        if answers.shares is not None:
            raise InputError("game=target needs `shares`, and no other game takes them.")
        rewards = self.scale * (self._estimates(answers) if estimates is None else estimates)
        if self.among != "all":
            rewards = self._among(rewards, answers)
        return torch.where(answers.ids >= 0, rewards, self.unanswered(answers.group_size))

    def sibling_rewards(self, answers: Answers) -> Tensor:
        """[groups, K, K−1]: what each trace's siblings are paid in the group without it."""
        return self.rewards_of(answers.without_each()).unflatten(0, answers.ids.shape)

    def advantages_of(self, rewards: Tensor, of_siblings: Tensor | None, extra: Tensor) -> Tensor:
        """The one route from any game's rewards to its advantages.

            unbiased   A_i = R_i − b_i, with b_i the mean of `of_siblings[i]`
            paper      A_i = (R_i − mean R) / (std R + 1e-4), which needs no `of_siblings`

        Since b_i does not depend on trace i, E[A_i ∇log π(y_i)] is exactly the gradient of trace
        i's expected reward. Each of the `extra` rewards must depend on its own trace alone.
        """
        rewards, extra = floats(rewards, rewards), floats(extra, rewards)
        totals = rewards + extra
        # Measured from the first trace, equal rewards are exactly zero, not rounding error over ε.
        relative = totals - totals[:, :1]
        if of_siblings is None:
            advantages = relative - relative.mean(dim=1, keepdim=True)
        else:
            advantages = _mean_lead(rewards, of_siblings) + leave_one_out(extra)
        if self.scaling == "none":
            return advantages
        spread = relative.std(dim=1, keepdim=True) if self.scaling == "group" else totals.std()
        return advantages / (spread + STD_FLOOR)

    def rewards(self, ids: Tensor, *others: Tensor | None, **named: Any) -> Tensor:
        """`rewards_of` the `Answers` that these arguments make."""
        return self.rewards_of(Answers(ids, *others, **named))  # type: ignore[arg-type]

    def advantages(
        self,
        ids: Tensor,
        correct: Tensor | None = None,
        extra_rewards: Tensor | None = None,
        *others: Tensor | None,
        **named: Any,
    ) -> Tensor:
        """A [groups, K], of the `Answers` that these arguments make."""
        answers = Answers(ids, correct, *others, **named)  # type: ignore[arg-type]
        if answers.agreement is not None:
            self.require_soft_counts("agreement")
        extra = torch.zeros_like(ids) if extra_rewards is None else extra_rewards
        require_shape("extra_rewards", extra, ids)
        rewards = self.rewards_of(answers)
        of_siblings = self.sibling_rewards(answers) if self.mode == "unbiased" else None
        return self.advantages_of(rewards, of_siblings, extra)

    def require_soft_counts(self, setting: str) -> None:
        """Refuse rules that can count only equal answers. Rewards from labels count nothing."""
        obstacles = {
            "game=target": self.game == "target",
            "reference voters": self.voted,
            f"estimator={self.estimator.name}": isinstance(self, MajorityRules),
        }
        if obstacle := next(filter(obstacles.get, obstacles), None):
            raise InputError(f"{setting} does not work with {obstacle}, which needs equal answers.")

    def _estimates(self, answers: Answers) -> Tensor:
        table = self.table(answers.group_size)
        if answers.left_out:  # Shifted, so that a unanimous group's advantages are exactly zero.
            smaller = baseline_table(self.estimator, answers.group_size)
            table = smaller - smaller[-1] + table[-1]
        return answers.look_up(table)

    def _among(self, rewards: Tensor, answers: Answers) -> Tensor:
        right, (least, most) = self._right(answers), self.bounds(answers.group_size)
        margin = (self.margin or DEFAULT_MARGINS[self.among]) * ((most - least) or 1)
        if self.among == "right":
            return torch.where(right, margin + rewards - least, 0)
        return torch.where(right, margin + most - least, rewards - least)

    def _right(self, answers: Answers) -> Tensor:
        if answers.correct is None:
            title = (
                f"among={self.among}"
                if self.among != "all"
                else f"The {self.estimator.name} baseline"
            )
            raise InputError(f"{title} needs `correct`: which answers are right.")
        return answers.correct.bool() & (answers.ids >= 0)

    def _least(self, group_size: int) -> float:
        return 0.0 if self.needs_labels else self.bounds(group_size)[0]


class TargetRules(Rules):
    """With q_i the target's share of trace i's answer, and h the link:

        unbiased   R_i = β·(P(q_i) − t_{K−1}[X_i − 1])    where P(p) = E t_{K−1}[Binomial(K−1, p)]
        paper      R_i = β·(h(q_i) − t_K[X_i])

    With P in place of h, every answer's expected reward is zero at ν = q, whatever bias the table
    has. An answer outside the target is paid as no answer is.
    """

    def rewards_of(self, answers: Answers, estimates: Tensor | None = None) -> Tensor:
        shares, size = answers.shares, answers.group_size
        if shares is None:
            raise InputError("game=target needs `shares`.")
        if not ((shares >= 0) & (shares <= 1)).all():
            raise InputError("shares must be probabilities, from 0 to 1.")
        rewards = self.scale * (self._estimates(answers) if estimates is None else estimates)
        rewards = rewards + self.reward_scale * self._wanted(shares, size)
        rewards = torch.where((answers.ids >= 0) & (shares > 0), rewards, torch.inf)
        floor = torch.full_like(rewards[:, :1], self.unanswered(size))
        if self.mode == "paper" and self.no_answer_reward is None:  # log q has no least value.
            floor = floor.minimum(rewards.amin(dim=1, keepdim=True) - self.reward_scale)
        return torch.where(rewards < torch.inf, rewards, floor)

    def _wanted(self, shares: Tensor, group_size: int) -> Tensor:
        """P(q) or h(q), computed once for each value, so that equal shares get equal rewards."""
        values, places = shares.detach().cpu().double().unique(return_inverse=True)
        if self.mode == "paper":
            wanted = self.estimator.link(values.numpy().clip(min=1e-300))
        else:
            table = self.table(group_size)[: group_size - self.for_group_mean]
            wanted = expectation(table, values.numpy())
        return floats(wanted, shares)[places.to(shares.device)]

    def _least(self, group_size: int) -> float:
        """P is a mean of the table's entries, so it is no less than the least of them."""
        return super()._least(group_size) + self.reward_scale * float(self.table(group_size).min())


class VoterRules(Rules):
    """R_i = σβ·t_K[V_i] in both modes, where V_i of K further traces give trace i's answer."""

    def table(self, group_size: int) -> Array:
        return checked_table(self.estimator, group_size)

    def _estimates(self, answers: Answers) -> Tensor:
        votes, size = answers.votes, answers.group_size
        if votes is None or votes.is_floating_point() or ((votes < 0) | (votes > size)).any():
            raise InputError(f"votes must be integers from 0 to K={size}.")
        return floats(self.table(size), votes)[votes.long()]


class MajorityRules(Rules):
    """The chance that each trace wins a vote whose ties are broken at random."""

    def _estimates(self, answers: Answers) -> Tensor:
        top = (counts := answers.counts).amax(dim=1, keepdim=True)
        wins = floats(counts == top, counts)
        return wins * top / wins.sum(dim=1, keepdim=True)

    def bounds(self, group_size: int) -> tuple[float, float]:
        return min(0.0, self.scale), max(0.0, self.scale)


class LabelRules(Rules):
    """A right answer is paid by the number of right siblings, and a wrong one gets 0."""

    def _estimates(self, answers: Answers) -> Tensor:
        right = self._right(answers)
        estimator, size = cast(Labelled, self.estimator), answers.group_size
        by_hits = estimator.by_hits(size - 1 - self.for_group_mean)
        by_hits = _with_last_twice(by_hits) if self.for_group_mean else by_hits
        # A baseline may be any function of the other traces. This takes the one left out for right.
        others = (right.long().sum(dim=1, keepdim=True) - 1).clamp(min=0)
        return right * floats(by_hits[answers.left_out :], others)[others]


def _fitting(
    estimator: Estimator, game: str = "coherence", voted: bool = False, **_: Any
) -> type[Rules]:
    if voted and (game != "coherence" or not estimator.has_table):
        raise InputError(
            "Voters need game=coherence and an estimator with a table; got "
            f"game={game} and estimator={estimator.name}."
        )
    if estimator.has_table:
        return VoterRules if voted else TargetRules if game == "target" else Rules
    if game == "target":
        raise InputError(
            f"game=target needs an estimate of each answer's share, and {estimator.name} is a "
            "baseline that has none. Use estimator=aqp, or another with a table."
        )
    return LabelRules if estimator.needs_labels else MajorityRules


def leave_one_out(rewards: Tensor) -> Tensor:
    """Each reward [groups, K] less the mean of its siblings'."""
    return _mean_lead(rewards, rewards[:, siblings(rewards.shape[1], rewards.device)])


def by_pairs(of_siblings: Tensor) -> Tensor:
    """[groups, K]: Σ_j (i's reward without j − j's reward without i) / K, which sums to 0.

    It is what subtracting the mean would leave if no reward depended on the trace that it is
    compared with. So it gives `for_group_mean`'s gradient to soft counts, and to any game.
    """
    groups, size, _ = of_siblings.shape
    others = siblings(size, of_siblings.device).expand(groups, -1, -1)
    without = of_siblings.new_zeros(groups, size, size).scatter(2, others, of_siblings)
    return (without.mT - without).sum(dim=2) / size


def _with_last_twice(table: Array) -> Array:
    return np.append(table, table[-1])


def _mean_lead(rewards: Tensor, of_siblings: Tensor) -> Tensor:
    """Subtracting before summing makes a group of equal rewards exactly zero, so it is skipped."""
    return (rewards[:, :, None] - of_siblings).sum(dim=2) / of_siblings.shape[2]
