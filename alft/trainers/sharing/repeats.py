"""Find what is there more than once, so that it is computed once."""

from collections import Counter
from collections.abc import Hashable, Iterable
from typing import TypeVar

import torch
from torch import Tensor

Item = TypeVar("Item", bound=Hashable)


def distinct(items: Iterable[Item]) -> tuple[list[Item], list[int]]:
    """The different items in order of appearance, and each item's place among them."""
    places: dict[Item, int] = {}
    found = [places.setdefault(item, len(places)) for item in items]
    return list(places), found


def distinct_rows(tensor: Tensor) -> tuple[Tensor, Tensor]:
    rows, places = distinct(map(tuple, tensor.tolist()))
    return tensor.new_tensor(rows), torch.tensor(places, device=tensor.device)


def seats(owners: Iterable[int]) -> list[int]:
    """Each one's place among those with the same owner."""
    taken: Counter[int] = Counter()
    places = []
    for owner in owners:
        places.append(taken[owner])
        taken[owner] += 1
    return places
