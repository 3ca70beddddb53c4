"""Refuse what a user's reward function returns, unless it is a number or None for each trace."""

import inspect
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any

from alft.calls import name_of
from alft.errors import TrainingFailed


def checked(function: Callable[..., Any]) -> Callable[..., Any]:
    """TRL would take NaN for None, which counts as 0, and `sys.exit()` would pass for success."""
    name = name_of(function)

    @wraps(function, updated=())
    def plain(**columns: Any) -> list[float | None]:
        with _no_exit(name):
            return _numbers(name, function(**columns), len(columns["completions"]))

    @wraps(function, updated=())
    async def awaiting(**columns: Any) -> list[float | None]:
        with _no_exit(name):
            return _numbers(name, await function(**columns), len(columns["completions"]))

    inner = getattr(function, "func", function)
    is_async = any(map(inspect.iscoroutinefunction, (inner, type(inner).__call__)))
    wrapper = awaiting if is_async else plain
    wrapper.__name__ = name
    return wrapper


@contextmanager
def _no_exit(name: str) -> Iterator[None]:
    try:
        yield
    except SystemExit as error:
        raise TrainingFailed(f"The reward {name} called sys.exit({error.code!r}).") from error


def _numbers(name: str, result: Any, count: int) -> list[float | None]:
    result = result.tolist() if hasattr(result, "tolist") else result
    is_list = hasattr(result, "__iter__") and not isinstance(result, str | dict)
    if len(rewards := list(result) if is_list else []) != count:
        got = f"{len(rewards)} rewards" if is_list else f"{result!r:.60}"
        raise TrainingFailed(f"The reward {name} returned {got} for {count} completions.")
    for reward in rewards:
        try:
            is_valid = reward is None or math.isfinite(reward)
        except (TypeError, ValueError, RuntimeError):
            is_valid = False
        if not is_valid:
            raise TrainingFailed(
                f"The reward {name} returned {reward!r:.60} for a completion. It must return a "
                "finite number for each, or None where it does not apply."
            )
    return [None if reward is None else float(reward) for reward in rewards]
