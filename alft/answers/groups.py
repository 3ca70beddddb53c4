"""Traces whose answers have been read, and one prompt's group of them."""

import json
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from alft.answers.measures import Quantity, quantity

_SAVED_APART = ("prompt", "answer", "paraphrases", "distribution")
_NUMBER_AND_WORD = re.compile(r"(?:[^A-Za-z\\]*\d|[a-z]{3,}),? +[A-Za-z]{2}[^\\^+*/=]*")
"""Such as `7 ok` and `seven ok`, which parse as products."""
ABSTAINS = ""
"""Stands for no answer among votes. No key is empty."""


@dataclass
class Trace:
    text: str
    answer: str | None
    key: str | None
    cut_off: bool | None = None
    length: int | None = None
    log_ratio: float | None = None
    """log π(y) − log π₀(y)."""
    advantage: float | None = None
    wording: int = 0
    """Which of its group's wordings it answers."""
    as_text: bool | None = None
    """Whether its answer could only be compared as text. None if it has none, or if all are."""
    correct: bool | None = None
    """A checker's verdict. None where labels decide."""
    notes: dict[str, Any] = field(default_factory=dict)
    """Whatever a game works out about it in `prepare`."""
    rewards: dict[str, float] = field(default_factory=dict)
    """In an evaluation, what each of the user's own rewards gives it."""

    @property
    def is_respelling(self) -> bool:
        """Whether its answer may be another answer with something added, as `7!!` and `7 ok` are.

        A model can invent any number of those. Plain words are answers in their own right.
        """
        if self.as_text:
            return not re.fullmatch(r"'[^\W\d_]+(?:[-',.][^\W\d_]+)*", self.key or "")
        is_formula = self.as_text is False and "f<" in (self.key or "")
        return is_formula and bool(_NUMBER_AND_WORD.fullmatch(self.answer or ""))


@dataclass(frozen=True)
class Target:
    """The distribution that a prompt's answers should have."""

    shares: dict[str, float]
    """By key. Each is above 0, and they sum to 1."""
    spellings: dict[str, str]
    """How each key's answer was first written."""

    def as_written(self) -> dict[str, float]:
        return {self.spellings[key]: share for key, share in self.shares.items()}


@dataclass
class Group:
    """One prompt's traces."""

    prompt: Any
    traces: list[Trace]
    label: str | None = None
    label_key: str | None = None
    greedy: Trace | None = None
    row: Mapping[str, Any] = field(default_factory=dict)
    """The prompt's row of the data, with whatever columns a game or a term reads."""
    target: Target | None = None
    paraphrases: list[Any] = field(default_factory=list)
    greedy_paraphrased: list[Trace] = field(default_factory=list)
    """The greedy trace of each paraphrase."""
    votes: Counter[str] | None = None
    """The keys of the reference voters' answers."""
    accepted: Sequence[Sequence[str]] = ()
    """Where several answers are right, each one's spellings."""
    accepted_keys: Mapping[str, str] = field(default_factory=dict)
    """The key of each of those spellings, with the key of its answer's first."""
    quantities: Sequence[tuple[str, Quantity]] = ()
    """The key and the quantity of each label that is a number, where answers are mathematics."""
    agreement: np.ndarray | None = field(default=None, compare=False)
    """[traces, traces]: how far each pair's answers agree, if a similarity has compared them."""
    top_answer_share: float | None = None
    """By a similarity, its share of the answer that is most common over the held-out prompts."""

    @property
    def is_open(self) -> bool:
        """Whether more than one answer can be right."""
        return bool(self.accepted_keys) or any(t.correct is not None for t in self.traces[:1])

    @property
    def is_labelled(self) -> bool:
        return self.label_key is not None or self.is_open

    def right_key(self, trace: Trace) -> str | None:
        """Which right answer a trace gives. None if it is wrong, or gives no answer."""
        key = self.accepted_keys.get(trace.key or "", trace.key)
        if trace.correct is not None:
            return key if trace.correct else None
        own = quantity(trace.answer or "", trace.text) if self.quantities and key else None
        for label_key, label in self.quantities if own else ():
            is_same = own and own.equals(label)
            if is_same:
                return self.accepted_keys.get(label_key, label_key)
            if is_same is False and label_key == trace.key:  # 5 m is not 5 km.
                key = None
        return key if trace.key in self.accepted_keys or trace.key == self.label_key else None

    def is_right(self, trace: Trace) -> bool:
        return self.right_key(trace) is not None

    @property
    def wordings(self) -> list[Any]:
        return [self.prompt, *self.paraphrases]

    @property
    def counts(self) -> Counter[str]:
        """How many traces have each key. Looking up None, for no answer, gives 0."""
        return Counter([trace.key for trace in self.traces if trace.key is not None])

    @property
    def answers(self) -> list[str]:
        """Of the traces that have one."""
        return [trace.answer or "" for trace in self.traces if trace.key]

    @property
    def sizes(self) -> list[float]:
        """For each trace, how many agree with it, itself included. No answer has 0."""
        if self.agreement is not None:
            return list(self.agreement.sum(axis=1).round(9).tolist())
        counts = self.counts
        return [counts[trace.key or ""] for trace in self.traces]

    @property
    def winners(self) -> list[Trace]:
        """The traces with which the most others agree."""
        top = max(sizes := self.sizes, default=0)
        return [trace for trace, size in zip(self.traces, sizes, strict=True) if size == top > 0]

    def with_traces(self, traces: list[Trace]) -> "Group":
        """The same prompt with other traces, which are compared by their keys."""
        other = copy(self)
        other.traces, other.agreement = traces, None
        return other

    def without(self, place: int) -> "Group":
        rest = self.with_traces(self.traces[:place] + self.traces[place + 1 :])
        if self.agreement is not None:
            rest.agreement = np.delete(np.delete(self.agreement, place, 0), place, 1)
        return rest

    @property
    def text_share(self) -> float | None:
        """Of its answers, the share that could only be compared as text."""
        flags = [trace.as_text for trace in self.traces if trace.as_text is not None]
        return sum(flags) / len(flags) if flags else None

    def as_row(self) -> dict[str, Any]:
        """The group as a line of a rollouts file."""
        row = {
            "prompt": self.prompt,
            "gold": self.label,
            "completions": [trace.text for trace in self.traces],
            "answers": [trace.answer or "" for trace in self.traces],
            "counts": self.sizes,
            "cut_off": [trace.cut_off for trace in self.traces],
            "advantages": [trace.advantage for trace in self.traces],
        }
        if kept := {k: v for k, v in self.row.items() if k not in _SAVED_APART}:
            row["columns"] = json.loads(json.dumps(kept, default=str))
        if self.agreement is not None:
            row["agreement"] = self.agreement.round(6).tolist()
            row["top_answer_share"] = self.top_answer_share
        if self.accepted:
            row["accepted"] = self.accepted
        if any(trace.correct is not None for trace in self.traces):
            row["correct"] = [trace.correct for trace in self.traces]
        if self.target:
            row["distribution"] = self.target.as_written()
        if self.votes:
            row["votes"] = [self.votes[trace.key] if trace.key else 0 for trace in self.traces]
        if self.paraphrases:
            row |= {"paraphrases": self.paraphrases, "wordings": [t.wording for t in self.traces]}
        return row
