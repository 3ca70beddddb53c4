"""The built-in reward terms, which can be added to any game."""

import math
from collections import Counter, defaultdict
from dataclasses import asdict, dataclass, field
from typing import Any

import torch
from torch import Tensor

from alft.answers.groups import ABSTAINS, Group
from alft.errors import InputError
from alft.referee.parts import Term
from alft.referee.rounds import Round, digest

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
        self.everyone = _Tally()
        self.by_prompt: dict[str, _Tally] = {}
        """Each prompt's own part of that, which does not count against it."""

    def rewards(self, round: Round) -> Tensor:
        batch, by_prompt = _tallies(round)
        everyone, rows = self.everyone + batch, []
        for group in round.groups:
            own = self.by_prompt.get(name := digest(group.prompt), _Tally()) + by_prompt[name]
            others = max(0, everyone.traces - own.traces)
            elsewhere = (max(0, everyone[t.key] - own[t.key]) for t in group.traces)
            surprises = (math.log((others + 1) / (count + 1)) for count in elsewhere)
            rows.append([s if t.key else 0.0 for t, s in zip(group.traces, surprises, strict=True)])
        return torch.tensor(rows)

    def observe(self, round: Round) -> None:
        batch, by_prompt = _tallies(round)
        self.everyone = (self.everyone + batch).decayed(self.decay)
        for name, tally in by_prompt.items():
            self.by_prompt[name] = self.by_prompt.get(name, _Tally()) + tally
        decayed = {name: own.decayed(self.decay) for name, own in self.by_prompt.items()}
        self.by_prompt = {name: own for name, own in decayed.items() if own.traces >= FORGOTTEN}

    def state(self) -> dict[str, Any] | None:
        own = {name: asdict(tally) for name, tally in self.by_prompt.items()}
        return asdict(self.everyone) | {"by_prompt": own} if self.decay else None

    def restore(self, state: dict[str, Any]) -> None:
        self.everyone = _Tally(state["counts"], state["traces"])
        self.by_prompt = {name: _Tally(**own) for name, own in state.get("by_prompt", {}).items()}


@dataclass(frozen=True)
class _Tally:
    """How many of some traces give each key."""

    counts: dict[str, float] = field(default_factory=dict)
    traces: float = 0.0

    def __getitem__(self, key: str | None) -> float:
        return self.counts.get(key or "", 0)

    def __add__(self, other: "_Tally") -> "_Tally":
        sums = {key: self[key] + count for key, count in other.counts.items()}
        return _Tally(self.counts | sums, self.traces + other.traces)

    def decayed(self, decay: float) -> "_Tally":
        kept = {key: decay * n for key, n in self.counts.items() if decay * n >= FORGOTTEN}
        return _Tally(kept, decay * self.traces)


def _tallies(round: Round) -> tuple[_Tally, dict[str, _Tally]]:
    """Of a whole batch, and of each of its prompts."""
    by_prompt: dict[str, _Tally] = defaultdict(_Tally)
    for group in round.groups:
        by_prompt[digest(group.prompt)] += _Tally(dict(_counts(group)), round.size)
    return sum(by_prompt.values(), _Tally()), by_prompt


def _counts(group: Group) -> Counter[str]:
    if group.votes is None:
        return group.counts
    return Counter({key: count for key, count in group.votes.items() if key != ABSTAINS})


TERMS = {"gold": Gold, "commonness": Commonness}
