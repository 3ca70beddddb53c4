"""The little that a run must know about the processes that a launcher has started."""

import os
from collections.abc import Callable
from typing import Any, TypeVar

from alft.errors import InputError

Result = TypeVar("Result")


def count() -> int:
    return int(os.environ.get("WORLD_SIZE", 1))


def is_main() -> bool:
    return int(os.environ.get("RANK", 0)) == 0


def on_main(action: Callable[[], Result]) -> Result:
    """One process acts, and all get its result or its refusal.

    The processes must have met, which they do when the trainer's config is built.
    """
    if count() == 1:
        return action()
    from accelerate.utils import broadcast_object_list

    outcome: list[Any] = [None, None]
    if is_main():
        try:
            outcome[0] = action()
        except InputError as error:
            outcome[1] = str(error)
    result, refusal = broadcast_object_list(outcome)
    if refusal is not None:
        raise InputError(refusal)
    return result


def part() -> None:
    """Leave together. A process that exits while another still talks to it can abort that one."""
    from accelerate import PartialState

    PartialState().wait_for_everyone()
    PartialState().destroy_process_group()
