"""Play a game from samples alone, as training must."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import softmax

from alft.errors import InputError
from alft.estimators.base import HasTable, as_estimator, checked_table
from alft.estimators.curves import expectation
from alft.estimators.links import Array
from alft.games import geometry
from alft.games.finite import FiniteGame
from alft.referee.advantages import group_advantages, leave_one_out

_MAX_MOVE = 1.0
"""A step is scaled down where it would move a logit by more than this."""


@dataclass
class Play:
    policies: list[Array]
    """For each game, the mean policy over all but the first fifth of the steps."""
    path: list[list[Array]]
    """For each game, the policy before each step."""
    gradient_noise: float
    """The root mean square deviation of one group's gradient on the logits, at the start."""


def alternating_best_response(
    games: Sequence[FiniteGame],
    estimator: HasTable,
    mode: str = "unbiased",
    group_size: int = 16,
    *,
    steps: int = 300,
    groups: int = 16,
    seed: int = 0,
) -> Play:
    """Game-GRPO with a table of logits for a policy, on several games that share their rules.

    Each group's counts are the target step, and the trainer's `group_advantages` gives the policy
    step. Dividing the gradient by about π makes rare traces converge as fast as common ones, and
    moves no fixed point.
    """
    if steps < 2 or groups < 2:
        raise InputError(f"steps and groups must be at least 2; got {steps} and {groups}.")
    table = _Table(games, estimator, mode, group_size, groups, seed)
    first = games[0]
    rate = 0.5 / (first.kl_weight + first.reward_scale)
    logits = np.log(table.reference, where=table.real, out=np.full(table.real.shape, -np.inf))
    path, noise = [], 0.0
    for step in range(steps):
        policy = softmax(logits, axis=1)
        path.append(policy)
        gradients = table.gradients(policy)
        if step == 0:
            noise = float(np.sqrt(gradients.var(axis=1, ddof=1).sum(axis=1).mean()))
        move = (
            rate
            / (1 + 10 * step / steps)
            * gradients.mean(axis=1)
            / (policy + 1 / (groups * group_size))
        )
        logits += move / np.maximum(1, np.abs(move).max(axis=1, keepdims=True) / _MAX_MOVE)
    by_game = [np.stack(path, axis=1)[row][:, real] for row, real in enumerate(table.real)]
    return Play([p[steps // 5 :].mean(axis=0) for p in by_game], [list(p) for p in by_game], noise)


class _Table:
    """Games padded to one width, so that one call scores all their groups."""

    def __init__(
        self,
        games: Sequence[FiniteGame],
        estimator: HasTable,
        mode: str,
        group_size: int,
        groups: int,
        seed: int,
    ) -> None:
        if len({(g.game, g.scale, g.kl_weight, g.regulariser) for g in games}) != 1:
            raise InputError("Give one or more games that share their rules and weights.")
        self.first, self.estimator, self.mode = games[0], estimator, mode
        self.shape = len(games), groups, group_size
        self.random = torch.Generator().manual_seed(seed)
        sizes = np.array([len(game.reference) for game in games])
        self.real = np.arange(sizes.max()) < sizes[:, None]
        self.reference, self.answers = np.ones(self.real.shape), np.zeros(self.real.shape, int)
        self.reference[self.real] = np.concatenate([game.reference for game in games])
        self.answers[self.real] = np.concatenate([game.answers for game in games])
        self.shares = None
        if self.first.distribution is not None:
            self.shares = np.zeros(self.real.shape)
            self.shares[self.real] = np.concatenate([g.distribution[g.answers] for g in games])

    def gradients(self, policy: Array) -> Array:
        """[games, groups, traces]: each group's mean of A_i ∇log π(y_i)."""
        first, (games, groups, size) = self.first, self.shape
        traces = torch.from_numpy(policy).multinomial(groups * size, True, generator=self.random)
        slope = first.regulariser(np.maximum(policy, 1e-300)) - first.regulariser(self.reference)

        def of_traces(values: Array) -> torch.Tensor:
            return torch.from_numpy(values).gather(1, traces).view(-1, size)

        ids, penalty = of_traces(self.answers), of_traces(-first.kl_weight * slope)
        unbiased = self.mode == "unbiased"
        advantages = group_advantages(
            ids,
            self.estimator,
            first.game,
            self.mode,
            reward_scale=first.reward_scale,
            extra_rewards=penalty if unbiased else None,
            shares=None if self.shares is None else of_traces(self.shares),
        )
        if not unbiased:  # GRPO adds its KL term to the loss, outside the standardised advantage.
            advantages += leave_one_out(penalty)
        sums = torch.zeros(games, groups, policy.shape[1], dtype=torch.float64)
        sums.scatter_add_(2, traces.view(self.shape), advantages.view(self.shape) / size)
        return np.asarray(sums.numpy() - sums.sum(dim=2, keepdim=True).numpy() * policy[:, None])


def mirror_descent(
    game: FiniteGame, estimator: HasTable, group_size: int = 16, *, steps: int = 1000, seed: int = 0
) -> tuple[Array, Array]:
    """The appendix's no-regret dynamics. Gives the mean policy, and the target of the mean dual.

    The dual u estimates ∇Φ(ν). Each step it moves toward the table's entries for one group, and the
    policy takes a proximal mirror step on the reward σβ·u. Both step sizes fall as 1/√t.
    """
    if steps < 1:
        raise InputError(f"steps must be at least 1; got {steps}.")
    if not game.kl_weight:
        raise InputError("Mirror descent needs a regulariser. Give a kl_weight above 0.")
    table = checked_table(as_estimator(estimator), group_size)
    aim = 0.0 if game.distribution is None else expectation(table, game.distribution)
    random, link = np.random.default_rng(seed), game.regulariser
    policy, dual = game.reference, np.zeros(game.answers.max() + 1)
    mean_policy, mean_dual = np.zeros_like(policy), np.zeros_like(dual)
    for step in range(1, steps + 1):
        rate = step**-0.5
        counts = random.multinomial(group_size, game.marginal(policy).clip(0, 1))
        dual += rate * (table[counts] - dual)
        pull = link(game.reference) + game.scale / game.kl_weight * (dual - aim)[game.answers]
        policy = geometry.project(link, (link(policy) + rate * pull) / (1 + rate))
        mean_policy += policy / steps
        mean_dual += dual / steps
    return mean_policy, geometry.project(game.link, mean_dual)
