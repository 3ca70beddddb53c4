"""Work with the other processes of a launch. Each function also works in a process that is alone.

torch is imported late, since the commands ask for the rank before they need it.
"""

import os
from collections.abc import Callable
from typing import Any, TypeVar

from alft.errors import InputError

Result = TypeVar("Result")


def count() -> int:
    """The number of processes that the launcher started."""
    return int(os.environ.get("WORLD_SIZE", 1))


def is_main() -> bool:
    return int(os.environ.get("RANK", 0)) == 0


def place() -> tuple[int, int]:
    """This process's rank and the world size, as `torch.distributed` has them."""
    from torch import distributed

    if not distributed.is_initialized():
        return 0, 1
    return distributed.get_rank(), distributed.get_world_size()


def gather(own: Result) -> list[Result]:
    """Every process's value, in order of rank."""
    from torch import distributed

    values = [own] * place()[1]
    if len(values) > 1:
        distributed.all_gather_object(values, own)
    return values


def on_main(action: Callable[[], Result]) -> Result:
    """Run `action` in the main process. All processes get its result, or its `InputError`."""
    rank, size = place()
    if size == 1:
        return action()
    outcome: Any = None
    if rank == 0:
        try:
            outcome = action()
        except InputError as error:
            outcome = InputError(str(error))
    outcome = gather(outcome)[0]
    if isinstance(outcome, InputError):
        raise outcome
    return outcome


def divided(function: Callable[[list[Any]], list[Any]], items: list[Any]) -> list[Any]:
    """`function(items)`. Every process passes all the items, does a part, and gets all results."""
    rank, size = place()
    own = items[len(items) * rank // size : len(items) * (rank + 1) // size]
    return [result for part in gather(function(own) if own else []) for result in part]


def shutdown() -> None:
    """Wait for all processes, then destroy the process group.

    A process that exits while another still talks to it can abort that one.
    """
    from torch import distributed

    if distributed.is_initialized():
        gather(None)
        distributed.destroy_process_group()
