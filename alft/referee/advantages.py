"""The equations: from the counts of a group's answers to each trace's reward and advantage.

A trace is one sampled completion, and its siblings are the other traces of its group. X_i is the
count of trace i's answer among the K traces, and t_n is the estimator's table for n samples. The
sign σ is +1 for coherence and −1 for diversity, β is the reward scale, and λ is the KL weight.
TRL names the KL weight `beta`, so the field of that name is λ.

                 mode=unbiased                        mode=paper (Mohri et al. 2026, Algorithm 1)
    reward       R_i = σβ·t_{K−1}[X_i − 1]            R_i = σβ·t_K[X_i]
    baseline     b_i = mean over j ≠ i of R_j,        b = mean R
                 recounted without trace i
    advantage    A_i = R_i − b_i                      A_i = (R_i − b) / (std R + 1e-4)
    KL           −λ·log(π/π₀) is added to R_i         a per-token term of the loss

The recount has one sample fewer, so it reads t_{K−2}, shifted to give a unanimous group zero
advantage. Other groups' advantages need not sum to zero.

`count_rewards` gives R, `sibling_rewards` the terms of b, and `advantages` A. Every trainer, game
and simulation gets its advantages from that last function. All tensors are [groups, K] unless a
docstring says otherwise.
"""

from dataclasses import replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from alft.configs.objective import Objective
from alft.errors import InputError
from alft.estimators.base import HasTable, as_estimator
from alft.estimators.baselines import Labelled
from alft.estimators.curves import expectation
from alft.estimators.group_tables import baseline_table
from alft.referee.counts import Answers, floats, require_shape, siblings
from alft.referee.rules import Rules

STD_FLOOR = 1e-4
"""Algorithm 1's ε. The value, and Bessel's correction in the deviation, are TRL's."""
DEFAULT_MARGINS = {"right": 0.25, "wrong": 4.0}


def group_advantages(
    ids: Tensor,
    estimator: HasTable,
    game: str = Objective.game,
    mode: str = Objective.mode,
    *,
    reward_scale: float = Objective.reward_scale,
    no_answer_reward: float | None = None,
    correct: Tensor | None = None,
    extra_rewards: Tensor | None = None,
    shares: Tensor | None = None,
    votes: Tensor | None = None,
    among: str = Objective.among,
    margin: float | None = None,
    agreement: Tensor | None = None,
) -> Tensor:
    """Each trace's advantage in a built-in game.

    Args:
        ids: Integers [groups, K], equal within a row for equal answers, and −1 for no answer.
        estimator: From `get_estimator`, or any object with a method `table(samples)`.
        game: "coherence" rewards agreement, "diversity" rarity, and "target" answers that are
            rarer than they should be. "calibration" maximises the Brier score, with `correct`
            and the estimator "euclidean".
        mode: "unbiased" or "paper".
        reward_scale: β.
        no_answer_reward: The reward for no answer. By default, β below the least other reward.
        correct: Booleans [groups, K]. Calibration and `among` read them, as do `gold`,
            `pass_at_k` and `maxrl`.
        extra_rewards: [groups, K], added to the rewards. Each must depend on its own trace alone.
        shares: [groups, K], the target's probability of each trace's answer, and 0 outside it.
        votes: Integers [groups, K]: how many of K voters give each trace's answer. The voters are
            traces apart from these, and their counts replace the group's own.
        among: For diversity, "right" or "wrong" rewards variety among only those answers, and ranks
            every right answer above every wrong one.
        margin: A right answer's least lead, as a share of the range of the rewards for rarity.
            By default 0.25 among right answers, and 4 among wrong ones.
        agreement: [groups, K, K], from 0 to 1: the chance that trace i counts trace j. It replaces
            equality of ids, though −1 is still no answer. Each entry may depend only on the prompt
            and on its own two answers.

    Returns:
        [groups, K] on the device of `ids`, in float64, or in float32 on Apple's GPUs.
    """
    objective = Objective(
        game=game,
        mode=mode,  # type: ignore[arg-type]
        reward_scale=reward_scale,
        no_answer_reward=no_answer_reward,
        among=among,  # type: ignore[arg-type]
        margin=margin,
        voters="own" if votes is None else "reference",
    )
    rules = Rules(objective, as_estimator(estimator), game)
    answers = Answers(ids, correct, shares, votes, agreement=agreement)
    if agreement is not None:
        rules.require_soft_counts("agreement")
    extra = torch.zeros_like(ids) if extra_rewards is None else extra_rewards
    require_shape("extra_rewards", extra, ids)
    rewards = count_rewards(rules, answers)
    of_siblings = sibling_rewards(rules, answers) if mode == "unbiased" else None
    return advantages(objective, rewards, of_siblings, extra)


# From rewards to advantages.


def advantages(
    objective: Objective,
    rewards: Tensor,
    of_siblings: Tensor | None,
    extra: Tensor,
    log_ratios: Tensor | None = None,
    history: tuple[Tensor, Tensor] | None = None,
) -> Tensor:
    """A, for any game.

    In unbiased mode b_i does not depend on trace i. So E[A_i ∇log π(y_i)] is exactly the gradient
    of trace i's expected reward.

    Args:
        rewards: R, of the game.
        of_siblings: [groups, K, K−1], the siblings' rewards in the group without each trace. Paper
            mode needs none.
        extra: Further rewards, each of which depends on its own trace alone.
        log_ratios: log π(y) − log π₀(y) of whole traces, for the KL term of unbiased mode.
        history: For a running average: the weight η [groups, 1] of this group, and the rewards
            that earlier groups give. A trace gets η times its reward and 1 − η times that.
    """
    rewards, extra = floats(rewards, rewards), floats(extra, rewards)
    kl_weight = objective.beta
    if kl_weight and log_ratios is not None:
        extra = extra - kl_weight * floats(log_ratios, rewards)
    weight: Tensor | float = 1.0
    if history is not None:
        weight, earlier_rewards = history
        extra = extra + (1 - weight) * earlier_rewards

    totals = weight * rewards + extra
    # Measured from the first trace, equal rewards are exactly zero, and not rounding error over ε.
    relative = totals - totals[:, :1]
    if of_siblings is None:
        centred = relative - relative.mean(dim=1, keepdim=True)
    else:
        centred = weight * _less_mean(rewards, of_siblings) + leave_one_out(extra)

    if objective.scaling == "none":
        return centred
    spread = relative.std(dim=1, keepdim=True) if objective.scaling == "group" else totals.std()
    # A recounted baseline can differ from rewards that are all equal, whose deviation is zero.
    return centred / (spread.maximum(centred.mean(dim=1, keepdim=True).abs()) + STD_FLOOR)


def leave_one_out(rewards: Tensor) -> Tensor:
    """Each reward less the mean of its siblings'."""
    return _less_mean(rewards, rewards[:, siblings(rewards.shape[1], rewards.device)])


def _less_mean(rewards: Tensor, of_siblings: Tensor) -> Tensor:
    """Subtracting before summing gives a group of equal rewards an advantage of exactly zero."""
    return (rewards[:, :, None] - of_siblings).sum(dim=2) / of_siblings.shape[2]


def pairwise_rewards(rewards: Tensor, of_siblings: Tensor) -> Tensor:
    """Rewards whose gradient is exact, times (K−1)/K, in a trainer that subtracts their mean.

    Subtracting the mean leaves Σ_j (R_i − R_j) / K. That is unbiased if neither reward of a pair
    counts the other trace. With equal answers, R_i = σβ·t_{K−2}[min(X_i − 1, K − 2)] does it: a
    pair with one answer cancels, and in a pair with two, each count is of the other K−2 traces.
    With soft counts or a user's game no pair cancels. So this takes each trace's reward in the
    group without the other, and returns rewards that leave those differences.
    """
    groups, size, _ = of_siblings.shape
    others = siblings(size, of_siblings.device).expand(groups, -1, -1)
    without = of_siblings.new_zeros(groups, size, size).scatter(2, others, of_siblings)
    return rewards.mean(dim=1, keepdim=True) + (without.mT - without).sum(dim=2) / size


# From counts to the rewards of the built-in games.


def count_rewards(rules: Rules, answers: Answers, estimates: Tensor | None = None) -> Tensor:
    """R = σβ times the estimate that the counts give, or that a running average passes."""
    if (rules.game == "target") != (answers.shares is not None):
        raise InputError("game=target needs `shares`, and no other game takes them.")
    if rules.game == "calibration":
        return _for_calibration(rules, answers, estimates)
    rewards = rules.signed_scale * (_estimates(rules, answers) if estimates is None else estimates)
    if answers.shares is not None:
        return _toward_target(rules, answers, answers.shares, rewards)
    is_for_rarity = rules.game == "diversity" and not rules.estimator.needs_labels
    if is_for_rarity and answers.respelt is not None and not rules.objective.similarity:
        rewards = rewards.masked_fill(answers.respelt, rules.bounds(answers.group_size)[0])
    if rules.objective.among != "all":
        rewards = _among(rules, answers, rewards)
    return torch.where(answers.ids >= 0, rewards, no_answer_reward(rules, answers.group_size))


def sibling_rewards(rules: Rules, answers: Answers) -> Tensor:
    """[groups, K, K−1]: the rewards of each trace's siblings, in the group without that trace."""
    return count_rewards(rules, answers.without_each()).unflatten(0, answers.ids.shape)


def no_answer_reward(rules: Rules, group_size: int) -> float:
    """The fixed reward of a trace with no answer. By default it is β below the least other."""
    objective = rules.objective
    if objective.no_answer_reward is not None:
        return objective.no_answer_reward
    least = 0.0 if rules.needs_labels else rules.bounds(group_size)[0]
    if rules.game == "target":  # P(q) is a mean of the table's entries, so no less than the least.
        least += objective.reward_scale * float(rules.table(group_size).min())
    return least - objective.reward_scale


def _estimates(rules: Rules, answers: Answers) -> Tensor:
    """t[X − 1], or what stands in its place for voters and for the baselines."""
    if rules.has_voters:
        return _by_votes(rules, answers)
    if rules.estimator.needs_labels:
        return _by_labels(rules, answers)
    if rules.is_majority:
        return _by_majority(answers)
    table = rules.table(answers.group_size)
    if answers.left_out:  # t_{K−2}, shifted so that a unanimous group's advantages are zero.
        smaller = baseline_table(rules.estimator, answers.group_size)
        table = smaller - smaller[-1] + table[-1]
    return answers.look_up(table)


def _by_votes(rules: Rules, answers: Answers) -> Tensor:
    """t_K[V_i] in both modes, where V_i of K further traces give trace i's answer."""
    votes, size = answers.votes, answers.group_size
    if votes is None or votes.is_floating_point() or ((votes < 0) | (votes > size)).any():
        raise InputError(f"votes must be integers from 0 to K={size}.")
    return floats(rules.table(size), votes)[votes.long()]


def _by_majority(answers: Answers) -> Tensor:
    """The chance that each trace wins a vote whose ties are broken at random."""
    top = answers.counts.amax(dim=1, keepdim=True)
    wins = floats(answers.counts == top, answers.ids)
    return wins * top / wins.sum(dim=1, keepdim=True)


def _by_labels(rules: Rules, answers: Answers) -> Tensor:
    """A right answer is rewarded by the number of right siblings, and a wrong one gets 0."""
    right = answers.right(needed_by=f"The {rules.estimator.name} baseline")
    estimator = cast(Labelled, rules.estimator)
    if rules.for_group_mean:
        by_hits = estimator.by_hits(answers.group_size - 2)
        by_hits = np.append(by_hits, by_hits[-1])
    else:
        by_hits = estimator.by_hits(answers.group_size - 1)
    # In a baseline, the trace that was left out is counted as right. Any fixed choice is unbiased.
    others = (right.long().sum(dim=1, keepdim=True) - 1).clamp(min=0)
    return right * floats(by_hits[answers.left_out :], others)[others]


def _among(rules: Rules, answers: Answers, rewards: Tensor) -> Tensor:
    """With u_i = β·(max t − t[X_i − 1]) the reward for rarity, U its range and g = margin · U:

    among   a right answer   a wrong answer
    right   g + u_i          0
    wrong   g + U            u_i
    """
    among = rules.objective.among
    right = answers.right(needed_by=f"among={among}")
    least, most = rules.bounds(answers.group_size)
    margin = (rules.objective.margin or DEFAULT_MARGINS[among]) * ((most - least) or 1)
    if among == "right":
        return torch.where(right, margin + rewards - least, 0)
    return torch.where(right, margin + most - least, rewards - least)


def _for_calibration(rules: Rules, answers: Answers, estimates: Tensor | None) -> Tensor:
    """R_i = β·(1[z_i is right] − (X_i − 1)/(K − 1)), where all right answers count as one.

    Its gradient is that of ν(z*) − ½·Σ ν(z)², which is (1 − Brier score)/2 for the label z*.
    """
    right, ids = answers.right(needed_by="game=calibration"), answers.ids.long()
    if estimates is None:
        estimates = _estimates(rules, replace(answers, ids=ids.where(~right, ids.max() + 1)))
    rewards = rules.objective.reward_scale * (floats(right, ids) - estimates)
    return torch.where(ids >= 0, rewards, no_answer_reward(rules, answers.group_size))


def _toward_target(rules: Rules, answers: Answers, shares: Tensor, rewards: Tensor) -> Tensor:
    """With q_i the target's share of trace i's answer, and h the link:

        unbiased   R_i = β·(P(q_i) − t_{K−1}[X_i − 1])    where P(p) = E t_{K−1}[Binomial(K−1, p)]
        paper      R_i = β·(h(q_i) − t_K[X_i])

    With P in place of h, every answer's expected reward is zero at ν = q, whatever bias the table
    has. An answer outside the target gets the reward of no answer.
    """
    if not ((shares >= 0) & (shares <= 1)).all():
        raise InputError("shares must be probabilities, from 0 to 1.")
    objective, size = rules.objective, answers.group_size
    # Each value is computed once, so that equal shares get exactly equal rewards.
    values, places = shares.detach().cpu().double().unique(return_inverse=True)
    if objective.mode == "paper":
        wanted = rules.estimator.link(values.numpy().clip(min=1e-300))
    else:
        table = rules.table(size)[:-1] if rules.for_group_mean else rules.table(size)
        wanted = expectation(table, values.numpy())
    rewards = rewards + objective.reward_scale * floats(wanted, shares)[places.to(shares.device)]

    is_on_target = (answers.ids >= 0) & (shares > 0)
    floor = torch.full_like(rewards[:, :1], no_answer_reward(rules, size))
    if objective.mode == "paper" and objective.no_answer_reward is None:  # log q has no minimum.
        least = rewards.where(is_on_target, torch.inf).amin(dim=1, keepdim=True)
        floor = floor.minimum(least - objective.reward_scale)
    return torch.where(is_on_target, rewards, floor)
