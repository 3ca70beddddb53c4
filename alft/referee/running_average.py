"""A running average of h(ν) for each prompt, the "sequential target" of the paper's appendix."""

from collections import Counter, OrderedDict
from dataclasses import asdict, dataclass, field
from typing import Any

import torch
from torch import Tensor

from alft.answers.groups import Group
from alft.compat.keys import is_unchanged
from alft.errors import InputError
from alft.estimators.group_tables import reward_table
from alft.referee.parts import Game
from alft.referee.rounds import Round, digest
from alft.rules import leave_one_out

MAX_ANSWERS = 64
"""Answers kept for each prompt. The rarest of any more are taken as never seen."""


@dataclass
class _Estimate:
    visits: int = 0
    unseen: float = 0.0
    """The estimate for every answer that has not come up."""
    seen: dict[str, float] = field(default_factory=dict)
    has_old_keys: bool = False


class RunningAverage:
    """u ← u + η·(ĥ − u): stochastic ascent on the dual variables, with η = max(rate, 1/visits).

    A trace is rewarded with η times its usual reward and 1 − η times the u from before its group.
    Both estimate the same link, so the equilibrium stays, with less noise and some lag. Every
    process sees all groups, and so holds the same estimates.
    """

    def __init__(self, game: Game, rate: float, max_prompts: int) -> None:
        self.game, self.rules, self.rate, self.max_prompts = game, game.rules, rate, max_prompts
        self.estimates: OrderedDict[str, _Estimate] = OrderedDict()
        estimator = self.rules.estimator
        for obstacle, holds in (
            (f"a table, which {estimator.name} has not", not estimator.has_table),
            ("a group's own counts, and voters have none", self.rules.voted),
            (f"a table, which {type(game).__name__} does not pay by", game.has_own_rewards),
        ):
            if rate < 1 and holds:
                raise InputError(f"An average_rate below 1 needs {obstacle}.")

    def advantages(self, round: Round, extra_rewards: Tensor) -> Tensor:
        """The advantages of a round's groups, which then join the estimates."""
        groups, ids = round.groups, round.ids
        for group in groups:
            self._forget_if_outdated(group)
        before = [self.estimates.get(digest(group.prompt), _Estimate()) for group in groups]
        remembered = extra_rewards.new_tensor(
            [
                [estimate.seen.get(digest(trace.key), estimate.unseen) for trace in group.traces]
                for estimate, group in zip(before, groups, strict=True)
            ]
        )
        remembered = self.rules.rewards_of(round.answers, remembered)
        weight = extra_rewards.new_tensor([[self._weight(estimate)] for estimate in before])
        for group in groups:
            self._absorb(group)
        return weight * self.game.advantages(round, torch.zeros(ids.shape)) + leave_one_out(
            (1 - weight) * remembered + extra_rewards
        )

    def state(self) -> dict[str, Any]:
        return {prompt: asdict(estimate) for prompt, estimate in self.estimates.items()}

    def restore(self, state: dict[str, Any]) -> None:
        self.estimates = OrderedDict(
            (prompt, _Estimate(**saved)) for prompt, saved in state.items()
        )

    def _forget_if_outdated(self, group: Group) -> None:
        """A common answer under a new key would be paid as one never seen. Starting the prompt
        afresh costs only some noise.
        """
        estimate = self.estimates.get(prompt := digest(group.prompt))
        if estimate and estimate.has_old_keys:
            unseen = (key for key in group.counts if digest(key) not in estimate.seen)
            if not all(map(is_unchanged, unseen)):
                del self.estimates[prompt]

    def _weight(self, estimate: _Estimate) -> float:
        return max(self.rate, 1 / (estimate.visits + 1))

    def _absorb(self, group: Group) -> None:
        size = len(group.traces)
        table = reward_table(self.rules.estimator, size, "unbiased").tolist()

        def observed(count: int) -> float:
            """The table for K − 1 samples, averaged over which of the K is left out."""
            return float(count * table[count - 1] + (size - count) * table[count % size]) / size

        prompt = digest(group.prompt)
        old = self.estimates.pop(prompt, _Estimate())
        weight = self._weight(old)
        counts = Counter({digest(key): count for key, count in group.counts.items()})
        seen = {
            answer: (1 - weight) * old.seen.get(answer, old.unseen)
            + weight * observed(counts[answer])
            for answer in sorted({*old.seen, *counts})
        }
        commonest = sorted(seen.items(), key=lambda item: -item[1])[:MAX_ANSWERS]
        unseen = (1 - weight) * old.unseen + weight * observed(0)
        self.estimates[prompt] = _Estimate(
            old.visits + 1, unseen, dict(commonest), old.has_old_keys
        )
        if len(self.estimates) > self.max_prompts:
            self.estimates.popitem(last=False)
