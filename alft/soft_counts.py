"""A table's expectation when each sibling is counted with some probability.

With Z_ij how far answers i and j agree, trace i counts N_i = Σ_{j≠i} Bernoulli(Z_ij) siblings. Over
the siblings' answers too, N_i is exactly binomial, so E t[N_i] keeps the table's bound on its bias.
Every step below is a weighted mean, so rounding errors do not grow.
"""

from collections import deque
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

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
