"""A batch of answers as tensors, and how many of its siblings agree with each."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from alft.errors import InputError
from alft.estimators.group_tables import require_group_size
from alft.estimators.links import Array


@dataclass(frozen=True)
class Answers:
    """A batch of groups as tensors [groups, traces]. `group_advantages` describes each of them."""

    ids: Tensor
    correct: Tensor | None = None
    shares: Tensor | None = None
    votes: Tensor | None = None
    left_out: int = 0
    """1 where a trace has been left out of each group, to compute that trace's baseline."""
    agreement: Tensor | None = None
    """[groups, traces, traces]. After `without_each` it is still that of the whole groups."""
    respelt: Tensor | None = None
    """Booleans: which answers are respellings, and so earn nothing for rarity."""

    def __post_init__(self) -> None:
        ids, signed = self.ids, (torch.int8, torch.int16, torch.int32, torch.int64)
        if not isinstance(ids, Tensor) or ids.dtype not in signed or ids.ndim != 2:
            got = (
                f"{ids.dtype} {list(ids.shape)}" if isinstance(ids, Tensor) else type(ids).__name__
            )
            raise InputError(f"ids must be an integer tensor of shape [groups, K]; got {got}.")
        require_group_size(self.group_size)
        for name, values in self._tensors.items():
            require_shape(name, values, ids)
            object.__setattr__(self, name, values.to(ids.device))
        if self.agreement is not None:
            object.__setattr__(self, "agreement", _between_siblings(self.agreement, ids))

    @property
    def group_size(self) -> int:
        """K, with any trace that has been left out."""
        return self.ids.shape[1] + self.left_out

    @cached_property
    def counts(self) -> Tensor:
        """X: how many traces give each trace's answer. No answer agrees with nothing, and has 0."""
        ids = self.ids.contiguous()
        ordered = ids.sort(dim=1).values
        first, end = (torch.searchsorted(ordered, ids, right=right) for right in (False, True))
        return (end - first) * (ids >= 0)

    def right(self, needed_by: str) -> Tensor:
        """Whether each trace has an answer that is right."""
        if self.correct is None:
            raise InputError(f"{needed_by} needs `correct`: which answers are right.")
        return self.correct.bool() & (self.ids >= 0)

    def look_up(self, table: Array) -> Tensor:
        """[groups, traces]: the table's entry for the number of siblings that agree, or with an
        `agreement`, that entry's expectation.
        """
        entries = floats(table, self.ids)
        if self.agreement is None:
            return entries[(self.counts - 1).clamp(min=0)]
        if (size := self.agreement.size(1)) == self.ids.size(1):
            return expected(entries, self.agreement)
        found = expected_without_each(entries, self.agreement)
        others = siblings(size, found.device).expand(len(found), -1, -1)
        return found.gather(2, others).flatten(0, 1)

    def without_each(self) -> Self:
        """K times as many groups: each group without its first trace, without its second, …"""
        others = siblings(self.group_size, self.ids.device)
        parts: dict[str, Any] = {n: t[:, others].flatten(0, 1) for n, t in self._tensors.items()}
        rest = replace(self, **parts, left_out=1, agreement=None)
        vars(rest)["agreement"] = self.agreement
        agrees = (rest.ids == self.ids.reshape(-1, 1)) & (rest.ids >= 0)
        vars(rest)["counts"] = self.counts[:, others].flatten(0, 1) - agrees.long()  # No new sort.
        return rest

    @property
    def _tensors(self) -> dict[str, Tensor]:
        names = "ids", "correct", "shares", "votes", "respelt"
        values = {name: getattr(self, name) for name in names}
        return {name: value for name, value in values.items() if isinstance(value, Tensor)}


def _between_siblings(agreement: Tensor, ids: Tensor) -> Tensor:
    """Checked, and with 0 for a trace and itself, and for any trace with no answer."""
    shape, found = [*ids.shape, ids.size(1)], floats(agreement, ids).detach()
    if list(found.shape) != shape:
        raise InputError(f"agreement must have shape {shape}; it has {list(found.shape)}.")
    is_other = ~torch.eye(ids.size(1), dtype=torch.bool, device=ids.device)
    found = found.where((ids >= 0)[:, None] & (ids >= 0)[:, :, None] & is_other, 0)
    if not (found.is_meta or (is_valid := (found >= 0) & (found <= 1)).all()):
        raise InputError(f"agreement must be from 0 to 1; it has {found[~is_valid][0]}.")
    return found


def siblings(group_size: int, device: torch.device) -> Tensor:
    """[K, K−1]: row i holds every place in a group but i."""
    places = torch.arange(group_size, device=device)
    return places[:-1] + (places[:-1] >= places[:, None])


def floats(values: object, like: Tensor) -> Tensor:
    """In float64, or in float32 on Apple's GPUs, which have no float64."""
    dtype = torch.float32 if like.device.type == "mps" else torch.float64
    return torch.as_tensor(values, dtype=dtype, device=like.device)


def require_shape(name: str, values: Tensor, ids: Tensor) -> None:
    if values.shape != ids.shape:
        raise InputError(f"{name} has shape {list(values.shape)}, and ids {list(ids.shape)}.")


# Soft counts. With Z_ij how far answers i and j agree, trace i counts N_i = Σ_{j≠i} Bernoulli(Z_ij)
# siblings. Over the siblings' answers too, N_i is exactly binomial, so E t[N_i] keeps the table's
# bound on its bias. Every step below is a weighted mean, so rounding errors do not grow.

MOST_ENTRIES = 2**24
"""The laws of a group take K³ numbers, so large batches are taken a few groups at a time."""


def expected(table: Tensor, chances: Tensor) -> Tensor:
    """[groups, K]: E table[N_i], from chances [groups, K, K] whose diagonal is 0."""
    (values,) = deque(_values_from_the_end(table, chances), maxlen=1)
    return values[..., 0]


def expected_without_each(table: Tensor, chances: Tensor) -> Tensor:
    """[groups, K, K]: at [i, j], E table[N_j] in the group without trace i.

    That is the law of j's count of the traces before i, against the value of each such count once
    the traces after i are added. Dividing trace i out of the whole law would be unstable.
    """
    size, parts = chances.size(1), []
    for part in chances.split(max(1, MOST_ENTRIES // size**3)):
        values = list(_values_from_the_end(table, part))
        law, found = torch.ones_like(part[..., :1]), []
        for chance, after in zip(part.split(1, dim=2), reversed(values[:-1]), strict=True):
            found.append((law * after[..., :-1]).sum(dim=2))
            law = pad(law, (0, 1)).lerp(pad(law, (1, 0)), chance)
        parts.append(torch.stack(found, dim=1))
    return torch.cat(parts)


def _values_from_the_end(table: Tensor, chances: Tensor) -> Iterator[Tensor]:
    """For m = K, …, 0: at [i, n], E table[n + i's count of the traces from m on], for n ≤ m."""
    groups, size, _ = chances.shape
    values = pad(table, (0, size + 1 - len(table))).expand(groups, size, -1)
    yield values
    for chance in reversed(chances.split(1, dim=2)):
        yield (values := values[..., :-1].lerp(values[..., 1:], chance))
