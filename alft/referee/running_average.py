"""A running average of h(ν) for each prompt, the "sequential target" of the paper's appendix."""

import re
from collections import Counter, OrderedDict
from dataclasses import asdict, dataclass, field
from typing import Any

from torch import Tensor

from alft.answers.groups import Group
from alft.estimators.group_tables import reward_table
from alft.referee.advantages import count_rewards
from alft.referee.counts import floats
from alft.referee.rounds import Round, digest
from alft.referee.rules import Rules

MAX_ANSWERS = 64
"""Answers kept for each prompt. The rarest of any more are taken as never seen."""


@dataclass
class _Estimate:
    visits: int = 0
    unseen: float = 0.0
    """The estimate for every answer that has not come up."""
    seen: dict[str, float] = field(default_factory=dict)
    has_old_keys: bool = False
    """True if it was migrated from an earlier version of the saved state."""


class RunningAverage:
    """u ← u + η·(ĥ − u): stochastic ascent on the dual variables, with η = max(rate, 1/visits).

    A trace gets η times its usual reward, and 1 − η times the reward from the u before its group.
    Both estimate the same link, so the equilibrium stays, with less noise and some lag. Every
    process sees all groups, and so holds the same estimates.
    """

    def __init__(self, rules: Rules) -> None:
        self.rules, self.rate = rules, rules.objective.average_rate
        self.estimates: OrderedDict[str, _Estimate] = OrderedDict()

    def history(self, round: Round) -> tuple[Tensor, Tensor]:
        """η [groups, 1], and the rewards [groups, K] that the estimates so far give."""
        weights, estimates = [], []
        for group in round.groups:
            self._forget_if_outdated(group)
            own = self.estimates.get(digest(group.prompt), _Estimate())
            weights.append([self._weight(own)])
            estimates.append([own.seen.get(digest(t.key), own.unseen) for t in group.traces])
        rewards = count_rewards(self.rules, round.answers, floats(estimates, round.ids))
        return floats(weights, round.ids), rewards

    def observe(self, round: Round) -> None:
        for group in round.groups if self.rate < 1 else ():
            self._absorb(group)

    def state(self) -> dict[str, Any]:
        return {prompt: asdict(estimate) for prompt, estimate in self.estimates.items()}

    def restore(self, state: dict[str, Any]) -> None:
        self.estimates = OrderedDict(
            (prompt, _Estimate(**saved)) for prompt, saved in state.items()
        )

    def _forget_if_outdated(self, group: Group) -> None:
        """A common answer under a new key would count as one never seen. Starting the prompt
        afresh costs only some noise. Numbers and options have always had the same keys.
        """
        estimate = self.estimates.get(prompt := digest(group.prompt))
        if estimate and estimate.has_old_keys:
            unseen = (key for key in group.counts if digest(key) not in estimate.seen)
            if not all(re.fullmatch(r"-?\d+(/\d+)?|[A-J]", key) for key in unseen):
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
        if len(self.estimates) > self.rules.objective.average_max_prompts:
            self.estimates.popitem(last=False)
