"""Where training would come to rest, from samples of the untrained model.

If a reward depends only on the answer, a policy that can learn anything comes to rest where

    ν(z) ∝ ν₀(z) · exp(r_z(ν) / λ)

Here r_z is the expected reward of a completion with answer z, and λ is the KL weight. That point
is found by following the flow d log ν(z) = r_z(ν) − λ·log(ν(z) / ν₀(z)), which also has a limit at
λ = 0. The rewards come from the trainer's own equations in referee/advantages.py.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from alft.errors import InputError
from alft.estimators.curves import crowded_grid, expectation
from alft.estimators.links import Array
from alft.games.answer_shares import AnswerShares
from alft.referee import asking
from alft.referee.advantages import advantages, count_rewards
from alft.referee.counts import Answers
from alft.referee.parts import Part
from alft.referee.referee import Referee
from alft.referee.rounds import Round
from alft.referee.rules import Rules

Rewards = Callable[[Array], Array]
"""From a policy to each answer's expected reward."""

EXACT_STEPS, SAMPLED_STEPS = 600, 80
TRACES = 100_000
"""Where rewards are sampled, a step judges about so many traces. A user's game gets a tenth."""
LEAST_LOGIT = -60.0
_GRID = crowded_grid(4097)


def require_forecastable(referee: Referee) -> None:
    """Refuse an objective whose rewards depend on more than one prompt's answers."""
    if faults := list(_beyond_the_model(referee)):
        raise InputError(f"A forecast cannot model {', nor '.join(faults)}. Run a sweep for that.")


def _beyond_the_model(referee: Referee) -> Iterator[str]:
    objective = referee.objective
    yield from (f"the reward term {name}" for name in referee.terms if name != "gold")
    if referee.voters:
        yield "trainer.voters=reference"
    if referee.paraphrases:
        yield "trainer.paraphrases"
    if referee.similarity:
        yield "answers.similarity"
    if objective.scaling not in ("none", "group" if objective.mode == "paper" else "none"):
        yield f"scale_rewards={objective.scaling} in {objective.mode} mode"
    if type(referee.game).observe is not Part.observe:
        yield f"{type(referee.game).__name__}, a game that keeps state"


def resting_policy(referee: Referee, shares: AnswerShares, group_size: int) -> Array:
    """The policy at which this referee's updates cancel, for groups of this size."""
    rules = referee.rules
    if referee.game.has_own_rewards or rules.is_majority or rules.objective.mode == "paper":
        return _flow(referee, shares, _sampled(referee, shares, group_size), SAMPLED_STEPS)
    if rules.estimator.needs_labels:
        table = rules.estimator.by_hits(group_size - 1)  # type: ignore[attr-defined]
    else:
        table = rules.table(group_size)
    curve = expectation(table, _GRID)
    rewards = _exact(referee, rules, shares, group_size, lambda p: np.interp(p, _GRID, curve))
    return _flow(referee, shares, rewards, EXACT_STEPS)


def optimum(referee: Referee, shares: AnswerShares, group_size: int) -> Array | None:
    """The resting policy with no bias: with the link itself in the place of its estimate.

    None for the baselines and for a user's game, which estimate no link.
    """
    if referee.game.has_own_rewards or not referee.tables:
        return None
    objective = replace(referee.objective, mode="unbiased", scale_rewards=None)
    rules = replace(referee.rules, objective=objective)
    rewards = _exact(referee, rules, shares, group_size, rules.estimator.link)
    return _flow(referee, shares, rewards, EXACT_STEPS)


def _flow(referee: Referee, shares: AnswerShares, rewards: Rewards, steps: int) -> Array:
    """Steps that shrink, and the mean of their second half, damp both noise and oscillation."""
    weight, rules = referee.kl_weight, referee.rules
    start = np.log(shares.start)
    # Training would break a tie between answers at random.
    logits = shares.normalised(start + np.random.default_rng(0).normal(0, 1e-6, len(start)))
    scale = 1.0 if rules.objective.scaling == "group" else rules.objective.reward_scale
    if referee.game.has_own_rewards:
        scale = max(scale, float(rewards(shares.start).std()))
    spreads = rules.game != "coherence" or referee.game.has_own_rewards
    ends_on_one_answer = not weight and (rules.estimator.needs_labels or not spreads)
    total = np.zeros_like(start)
    for step in range(steps):
        if ends_on_one_answer:  # The limit is far away, and nothing pulls back.
            rate = 2 / (scale or 1)
        else:
            rate = 1 / (weight + 2 * scale or 1) / (1 + 6 * step / steps)
        move = rewards(np.exp(logits)) - weight * (logits - start)
        logits = shares.normalised(logits + rate * move).clip(min=LEAST_LOGIT)
        total += np.exp(logits) * (step >= steps // 2)
    return np.asarray(total / shares.by_prompt(total)[shares.owners])


def _exact(
    referee: Referee,
    rules: Rules,
    shares: AnswerShares,
    group_size: int,
    mean_estimate: Callable[[Array], Array],
) -> Rewards:
    """A reward is linear in the table's entry, so its expectation is that of the entry's mean."""
    places = torch.arange(len(shares.start))[:, None]
    alone = replace(_answers(rules, shares, places), left_out=group_size - 1)
    base, with_one = (
        count_rewards(rules, alone, torch.full(places.shape, entry).double())[:, 0].numpy()
        for entry in (0.0, 1.0)
    )
    slope = with_one - base
    if rules.game == "target" and shares.target is not None:  # It is paid from the same curve.
        base = np.where(slope != 0, -slope * mean_estimate(shares.target.clip(min=1e-300)), base)
    base = base + _gold_weight(referee) * shares.correct

    def rewards(policy: Array) -> Array:
        right = shares.by_prompt(policy * shares.correct)[shares.owners]
        if rules.estimator.needs_labels:
            return np.asarray(base + slope * shares.correct * mean_estimate(right))
        if rules.game == "calibration":  # All right answers count as one.
            policy = np.where(shares.correct, right, policy)
        return np.asarray(base + slope * mean_estimate(policy))

    return rewards


def _sampled(referee: Referee, shares: AnswerShares, group_size: int) -> Rewards:
    """Each answer is judged beside siblings that are drawn from the policy.

    All answers of a prompt meet the same siblings, so that most of the noise cancels between them.
    """
    random, game, objective = np.random.default_rng(0), referee.game, referee.objective
    open_places = np.flatnonzero(np.bincount(shares.owners)[shares.owners] > 1)
    owners, prompts = shares.owners[open_places], np.arange(len(shares.groups))[:, None, None]
    traces = TRACES // 10 if game.has_own_rewards else TRACES
    repeats = max(1, traces // max(1, len(open_places) * group_size))
    own = np.repeat(open_places, repeats)[:, None]
    gold = torch.from_numpy(_gold_weight(referee) * shares.correct)

    def rewards(policy: Array) -> Array:
        found = np.zeros_like(policy)
        if not len(own):
            return found
        # Each prompt's probabilities add up to 1, so prompt n has the levels from n to n + 1.
        levels = prompts + random.random((len(prompts), repeats, group_size - 1))
        siblings = np.searchsorted(policy.cumsum(), levels).clip(max=len(policy) - 1)[owners]
        places = torch.from_numpy(np.hstack([own, siblings.reshape(len(own), -1)]))
        if game.has_own_rewards:
            paid = asking.game_rewards(game, _round(shares, places))
        else:
            paid = count_rewards(referee.rules, _answers(referee.rules, shares, places))
        if objective.mode == "paper":  # Its KL term is in the loss, outside the advantage.
            paid = advantages(objective, paid, None, gold[places])
        else:
            paid = paid + gold[places]
        found[open_places] = paid[:, 0].view(-1, repeats).mean(dim=1).numpy()
        return found

    return rewards


def _answers(rules: Rules, shares: AnswerShares, places: Tensor) -> Answers:
    def at_places(values: np.ndarray) -> Tensor:
        return torch.from_numpy(values)[places]

    has_target = rules.game == "target" and shares.target is not None
    return Answers(
        at_places(shares.ids),
        at_places(shares.correct) if rules.needs_labels else None,
        at_places(shares.target) if has_target else None,  # type: ignore[arg-type]
        left_out=int(places.size(1) == 1),
        respelt=at_places(shares.respelt) if rules.game == "diversity" else None,
    )


def _round(shares: AnswerShares, places: Tensor) -> Round:
    groups = [
        shares.groups[shares.owners[row[0]]].with_traces([shares.traces[place] for place in row])
        for row in places.tolist()
    ]
    return Round(groups, training=False)


def _gold_weight(referee: Referee) -> float:
    return referee.terms["gold"][0] if "gold" in referee.terms else 0.0
