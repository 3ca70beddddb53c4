"""One batch of groups, in the form that games and terms compute with."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from hashlib import sha256
from typing import Any

import numpy as np
import torch
from torch import Tensor

from alft.answers.groups import Group, Trace
from alft.answers.reader import number_keys
from alft.errors import InputError
from alft.referee.counts import Answers


@dataclass
class Round:
    """One batch of groups, as a game or a reward term sees it.

    Attributes:
        size: The number of completions in each group.
        group_size: K. It is `size` + 1 where a completion has been left out for its baseline.
    """

    groups: Sequence[Group]
    training: bool = True
    """False for held-out prompts, which must leave no mark on any state."""
    left_out: int = 0

    def __post_init__(self) -> None:
        sizes = sorted({len(group.traces) for group in self.groups})
        if len(sizes) != 1 or not sizes[0]:
            raise InputError(f"Give one or more groups of one size; their sizes are {sizes}.")
        self.size, self.group_size = sizes[0], sizes[0] + self.left_out

    def without(self, place: int) -> "Round":
        """The same groups, each without the completion in this place."""
        return Round([group.without(place) for group in self.groups], self.training, left_out=1)

    @cached_property
    def answers(self) -> Answers:
        shares = None
        if all(group.target for group in self.groups):
            shares = self.each(lambda g, t: g.target.shares.get(t.key, 0), torch.float64)  # type: ignore[union-attr, arg-type]
        respelt = self.each(lambda _, trace: trace.is_respelling, torch.bool)
        counted = self.votes, self.left_out, self.agreement
        return Answers(self.ids, self.correct, shares, *counted, respelt)

    @cached_property
    def agreement(self) -> Tensor | None:
        """[groups, K, K]: how far each pair's answers agree. None if equal keys say it all."""
        if all(group.agreement is None for group in self.groups):
            return None
        equal = (self.ids[:, :, None] == self.ids[:, None]).double().numpy()
        pairs = zip(self.groups, equal, strict=True)
        return torch.from_numpy(
            np.stack([e if g.agreement is None else g.agreement for g, e in pairs])
        )

    @cached_property
    def ids(self) -> Tensor:
        """[groups, K]: equal within a row for equal answers, and −1 for none."""
        return torch.tensor([number_keys(t.key for t in group.traces) for group in self.groups])

    @cached_property
    def correct(self) -> Tensor:
        """[groups, K]: whether each answer is right, by its label or by the checker."""
        return self.each(Group.is_right, torch.bool)

    @cached_property
    def votes(self) -> Tensor | None:
        """[groups, K]: how many voters give each answer. None unless every group has K voters."""
        if any(g.votes is None or g.votes.total() != self.group_size for g in self.groups):
            return None
        return self.each(lambda g, t: g.votes[t.key] if g.votes and t.key else 0, torch.long)

    def each(
        self, value: Callable[[Group, Trace], object], dtype: torch.dtype = torch.float32
    ) -> Tensor:
        """[groups, size]: a function of each group and each of its completions."""
        values = [[value(group, trace) for trace in group.traces] for group in self.groups]
        try:
            return torch.tensor(values, dtype=dtype)
        except (TypeError, ValueError) as error:
            title = getattr(value, "__qualname__", "The function").partition(".<locals>")[0]
            raise InputError(f"{title} must give each trace a number: {error}.") from error


def plain(value: Any) -> Any:
    """For JSON. Of an object such as an image, the text would hold its address."""
    return value.tolist() if hasattr(value, "tolist") else type(value).__name__


def digest(value: object) -> str:
    """A short name for a prompt or an answer, by which saved state knows it."""
    return sha256(json.dumps(value, sort_keys=True, default=plain).encode()).hexdigest()[:16]
