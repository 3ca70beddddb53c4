"""From group ids to rewards and advantages, as batched tensor operations.

With X_i the count of trace i's answer among its group's K traces, t_n the estimator's table,
σ = +1 for coherence or −1 for diversity, and β the reward scale:

    unbiased   R_i = σβ·t_{K−1}[X_i − 1]     A_i = R_i − b_i
    paper      R_i = σβ·t_K[X_i]             A_i = (R_i − mean R) / (std R + 1e-4)

The second is Algorithm 1 of Mohri et al. (2026). In the first, R_i is estimated from the other
K−1 traces, and b_i is their mean reward when recounted without trace i. Since b_i does not depend
on trace i, E[A_i ∇log π(y_i)] is exactly the gradient whose link is the table's expectation.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from alft.errors import InputError, require_choice
from alft.estimators.base import Estimator, HasTable, as_estimator
from alft.estimators.baselines import Baseline, Gold, Majority
from alft.estimators.group_tables import MODES, baseline_table, require_group_size, reward_table

SIGNS = {"coherence": 1.0, "diversity": -1.0}
DEFAULT_SCALING = {"unbiased": "none", "paper": "group"}
STD_FLOOR = 1e-4
"""Algorithm 1's ε. The value, and Bessel's correction in the deviation, are TRL's."""


def group_advantages(
    ids: Tensor,
    estimator: HasTable,
    game: str = "coherence",
    mode: str = "unbiased",
    *,
    reward_scale: float = 1.0,
    no_answer_reward: float | None = None,
    correct: Tensor | None = None,
    extra_rewards: Tensor | None = None,
) -> Tensor:
    """Each trace's advantage, in float64 (float32 on Apple GPUs, which have no float64).

    Args:
        ids: Integers [groups, K], equal within a row for equal answers, and −1 for no answer.
        estimator: From `get_estimator`, or any object with a method `table(samples)`.
        game: "coherence" pays for agreement and "diversity" for rarity.
        mode: "unbiased" or "paper".
        reward_scale: β.
        no_answer_reward: The reward for no answer. By default, β below the least other reward.
        correct: Booleans [groups, K]. Only the `gold` baseline reads them.
        extra_rewards: [groups, K], added to the rewards. Each must depend on its own trace alone.
    """
    rules = Rules(as_estimator(estimator), game, mode, reward_scale, no_answer_reward)
    return rules.advantages(ids, correct, extra_rewards)


@dataclass(frozen=True)
class Rules:
    """How one game turns a group's answers into rewards and advantages."""

    estimator: Estimator
    game: str = "coherence"
    mode: str = "unbiased"
    reward_scale: float = 1.0
    no_answer_reward: float | None = None
    scale_rewards: str | None = None
    """Which deviation to divide by, as in TRL: "group", "batch" or "none". None is the mode's."""

    def __post_init__(self) -> None:
        require_choice("game", self.game, SIGNS)
        require_choice("mode", self.mode, MODES)
        require_choice("scale_rewards", self.scale_rewards or "none", ("none", "group", "batch"))
        if not 0 <= self.reward_scale < math.inf:
            raise InputError(
                f"reward_scale must be finite and not negative; got {self.reward_scale}. "
                "To pay for rarity, use game=diversity."
            )
        if not math.isfinite(self.no_answer_reward or 0):
            raise InputError(f"no_answer_reward must be finite; got {self.no_answer_reward}.")

    @property
    def scale(self) -> float:
        """σβ."""
        return self.reward_scale * (1 if isinstance(self.estimator, Gold) else SIGNS[self.game])

    def unanswered(self, group_size: int) -> float:
        """The fixed reward of a trace without an answer."""
        if self.no_answer_reward is not None:
            return self.no_answer_reward
        if isinstance(self.estimator, Baseline):
            return min(0.0, self.scale) - self.reward_scale
        table = reward_table(self.estimator, group_size, self.mode)
        return float((self.scale * table).min()) - self.reward_scale

    def rewards(self, ids: Tensor, correct: Tensor | None = None) -> Tensor:
        """R [groups, K]."""
        _check_ids(ids)
        group_size = ids.shape[1]
        counts = _agreement(ids).sum(dim=-1)
        if isinstance(self.estimator, Gold):
            if correct is None:
                raise InputError("The gold baseline needs `correct`: which answers are right.")
            values = _floats(_like_ids("correct", correct, ids), ids)
        elif isinstance(self.estimator, Majority):
            values = _majority(counts)
        else:
            values = _look_up(reward_table(self.estimator, group_size, self.mode), counts)
        return torch.where(ids >= 0, self.scale * values, self.unanswered(group_size))

    def advantages(
        self, ids: Tensor, correct: Tensor | None = None, extra_rewards: Tensor | None = None
    ) -> Tensor:
        """A [groups, K]."""
        rewards = self.rewards(ids, correct)
        extra = torch.zeros_like(rewards)
        if extra_rewards is not None:
            extra = _floats(_like_ids("extra_rewards", extra_rewards, ids), ids)
        # Measured from the first trace, equal rewards are exactly zero, not rounding error over ε.
        totals = rewards + extra
        relative = totals - totals[:, :1]
        if self.mode == "paper":
            advantages = relative - relative.mean(dim=1, keepdim=True)
        elif isinstance(self.estimator, Gold):
            advantages = leave_one_out(totals)
        else:
            advantages = _mean_lead(rewards, self._recounted_rewards(ids)) + leave_one_out(extra)

        scaling = self.scale_rewards or DEFAULT_SCALING[self.mode]
        if scaling == "none":
            return advantages
        spread = relative.std(dim=1, keepdim=True) if scaling == "group" else totals.std()
        return advantages / (spread + STD_FLOOR)

    def _recounted_rewards(self, ids: Tensor) -> Tensor:
        """[groups, i, j]: trace j's reward in the group from which trace i is removed."""
        group_size = ids.shape[1]
        agree = _agreement(ids)
        counts = agree.sum(dim=-1)[:, None, :] - agree.long()
        counts.diagonal(dim1=1, dim2=2).zero_()
        if isinstance(self.estimator, Majority):
            values = _majority(counts)
        else:
            table = baseline_table(self.estimator, group_size)
            unanimous = reward_table(self.estimator, group_size, self.mode)[-1]
            values = _look_up(table - table[-1] + unanimous, counts)
        return torch.where(ids[:, None, :] >= 0, self.scale * values, self.unanswered(group_size))


def leave_one_out(rewards: Tensor) -> Tensor:
    """Each reward [groups, K] less the mean of its siblings'."""
    return _mean_lead(rewards, rewards[:, None, :])


def _mean_lead(rewards: Tensor, siblings: Tensor) -> Tensor:
    """The mean over j ≠ i of rewards[g, i] − siblings[g, i, j].

    Subtracting before summing makes a group of equal rewards exactly zero, so it can be skipped.
    """
    leads = rewards[:, :, None] - siblings
    leads.diagonal(dim1=1, dim2=2).zero_()
    return leads.sum(dim=-1) / (rewards.shape[1] - 1)


def _agreement(ids: Tensor) -> Tensor:
    """[groups, i, j]: whether traces i and j give the same answer. Having none agrees with none."""
    return (ids[:, :, None] == ids[:, None, :]) & (ids[:, :, None] >= 0)


def _look_up(table: object, counts: Tensor) -> Tensor:
    return _floats(table, counts)[(counts - 1).clamp(min=0)]


def _majority(counts: Tensor) -> Tensor:
    """The chance that each trace wins a vote whose ties are broken at random."""
    top = counts.amax(dim=-1, keepdim=True)
    wins = _floats(counts == top, counts)
    return wins * top / wins.sum(dim=-1, keepdim=True)


def _floats(values: object, like: Tensor) -> Tensor:
    dtype = torch.float32 if like.device.type == "mps" else torch.float64
    return torch.as_tensor(values, dtype=dtype, device=like.device)


def _check_ids(ids: Tensor) -> None:
    signed = (torch.int8, torch.int16, torch.int32, torch.int64)
    if not isinstance(ids, Tensor) or ids.dtype not in signed or ids.ndim != 2:
        found = f"{ids.dtype} {list(ids.shape)}" if isinstance(ids, Tensor) else type(ids).__name__
        raise InputError(f"ids must be an integer tensor of shape [groups, K]; got {found}.")
    require_group_size(ids.shape[1])


def _like_ids(name: str, values: Tensor, ids: Tensor) -> Tensor:
    if values.shape != ids.shape:
        raise InputError(f"{name} has shape {list(values.shape)}, and ids {list(ids.shape)}.")
    return values
