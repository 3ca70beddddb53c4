"""Check what a user's answer function or reward function returns."""

import inspect
import math
import re
from collections.abc import Callable, Iterator, Sequence, Sized
from contextlib import contextmanager
from functools import wraps
from typing import Any

from alft.errors import InputError, TrainingFailed
from alft.plugins.calls import Row, awaited, call_each, name_of

_ADDRESS = re.compile(r"<[^<>]*(?:<\w+>[^<>]*)* at 0x[0-9a-fA-F]+>|<re\.Match object")


def answers_of(
    function: Callable[..., Any], texts: Sequence[str], rows: Sequence[Row]
) -> list[str | None]:
    try:
        results = awaited(call_each(function, texts, rows))  # A batch may hold coroutines.
    except SystemExit as stop:
        raise InputError(
            f"The answer function {name_of(function)} called sys.exit({stop.code!r}). For a "
            "completion that has no answer, return None."
        ) from stop
    return [_answer(function, result) for result in results]


def _answer(function: Callable[..., Any], result: Any) -> str | None:
    if result is None or isinstance(result, str):
        return (result or "").strip() or None
    is_empty = isinstance(result, Sized) and getattr(result, "ndim", 1) > 0 and not len(result)
    if is_empty or (isinstance(result, float) and result != result):
        return None
    # The text of such an object tells where it lies, so no two answers would ever agree.
    if isinstance(result, Iterator) or _ADDRESS.search(str(result)):
        raise InputError(
            f"The answer function {name_of(function)} returned {result!r:.80}. It must return the "
            "answer as text, such as match[1] of a match, or None where there is none."
        )
    return str(result).strip() or None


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
