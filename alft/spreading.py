"""Share work among the processes of `torch.distributed`, if there are several."""

from collections.abc import Callable
from typing import Any

from torch import distributed


def rank() -> int:
    return distributed.get_rank() if distributed.is_initialized() else 0


def from_every_process(own: list[Any]) -> list[list[Any]]:
    parts = [own] * (distributed.get_world_size() if distributed.is_initialized() else 1)
    if len(parts) > 1:
        distributed.all_gather_object(parts, own)
    return parts


def shared_out(function: Callable[[list[Any]], list[Any]], items: list[Any]) -> list[Any]:
    """`function(items)`. Every process passes all the items, does a part, and gets all results."""
    count = distributed.get_world_size() if distributed.is_initialized() else 1
    own = items[len(items) * rank() // count : len(items) * (rank() + 1) // count]
    return [result for part in from_every_process(function(own) if own else []) for result in part]
