"""The built-in reward terms, which can be added to any game."""

import math
from collections import Counter
from typing import Any

from torch import Tensor

from alft.answers.groups import ABSTAINS, Group
from alft.errors import InputError
from alft.referee.parts import Term
from alft.referee.rounds import Round

FORGOTTEN = 0.01
"""A count that has decayed below this is dropped, which keeps the memory small."""


class Gold(Term):
    """1 for the labelled answer."""

    needs_labels = True

    def rewards(self, round: Round) -> Tensor:
        return round.correct.float()


class Commonness(Term):
    """−log of each answer's share among the traces of the other prompts; 0 for no answer.

    Added to the log game's log ν(z | x), this makes the objective the mutual information between
    prompt and answer. A trace counts itself once, so that the log is finite. Where a group has
    voters, their answers are counted in place of its own.

    With a `decay`, a trace of n steps ago still counts decay^n.
    """

    def __init__(self, decay: float = 0.0) -> None:
        if not isinstance(decay, int | float) or not 0 <= decay <= 1:
            raise InputError(f"The commonness penalty's decay must be from 0 to 1; got {decay!r}.")
        self.decay = decay
        self.earlier: dict[str, float] = {}
        self.earlier_traces = 0.0

    def rewards(self, round: Round) -> Tensor:
        counts = {id(group): _counts(group) for group in round.groups}
        batch: Counter[str] = sum(map(_counts, round.groups), Counter())
        others = round.size * (len(round.groups) - 1) + self.earlier_traces

        def surprise(group: Group, key: str) -> float:
            elsewhere = batch[key] - counts[id(group)][key] + self.earlier.get(key, 0)
            return math.log((others + 1) / (elsewhere + 1))

        return round.each(lambda g, t: 0.0 if t.key is None else surprise(g, t.key))

    def observe(self, round: Round) -> None:
        totals = dict(self.earlier)
        for group in round.groups:
            for key, count in _counts(group).items():
                totals[key] = totals.get(key, 0) + count
        decayed = ((key, self.decay * count) for key, count in totals.items())
        self.earlier = {key: count for key, count in decayed if count >= FORGOTTEN}
        self.earlier_traces = self.decay * (self.earlier_traces + round.size * len(round.groups))

    def state(self) -> dict[str, Any] | None:
        return {"counts": self.earlier, "traces": self.earlier_traces} if self.decay else None

    def restore(self, state: dict[str, Any]) -> None:
        self.earlier, self.earlier_traces = state["counts"], state["traces"]


def _counts(group: Group) -> Counter[str]:
    if group.votes is None:
        return group.counts
    return Counter({key: count for key, count in group.votes.items() if key != ABSTAINS})


TERMS = {"gold": Gold, "commonness": Commonness}
