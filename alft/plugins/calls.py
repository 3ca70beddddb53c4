"""Call a user's function on many items. It may take the row, and may be batched or async."""

import asyncio
import inspect
import threading
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache, wraps
from typing import Any

from alft import plugins
from alft.errors import InputError, TrainingFailed

Row = Mapping[str, Any]


class KeptRow(dict[str, Any]):
    """A row as a user's code gets it. Asking for a column that it lacks says how to get that."""

    def __missing__(self, name: str) -> Any:
        raise KeyError(
            f"The row has only {list(self)}. From a file, set data.keep_columns=[{name}]"
        )


def batched(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a function that takes a list of items, and returns a list with a result for each.

    If it has a parameter named `rows`, that is the list of their rows of the data.
    """

    @wraps(function)
    def marked(*arguments: Any, **options: Any) -> Any:
        return function(*arguments, **options)

    marked.is_batched = True  # type: ignore[attr-defined]
    return marked


def call_each(function: Callable[..., Any], items: Sequence[Any], rows: Sequence[Row]) -> list[Any]:
    """The result for each item. The calls of an async function all run at once."""
    is_batched = getattr(function, "is_batched", False)
    call = _with_row(function, "rows" if is_batched else "row")
    kept = list(map(KeptRow, rows))
    if not is_batched:
        return awaited([call(item, row) for item, row in zip(items, kept, strict=True)])
    if not items:
        return []
    (results,) = awaited([call(list(items), kept)])
    if isinstance(results, str) or not hasattr(results, "__len__") or len(results) != len(items):
        raise InputError(
            f"{name_of(function)} is batched, so it must return a list of {len(items)} results, "
            f"one for each item; it returned {results!r:.80}."
        )
    return list(results)


def located(setting: str, function: str | Callable[..., Any], usage: str) -> Callable[..., Any]:
    """The function that a setting names or holds, if `call_each` can call it."""
    found = plugins.locate(setting, function) if isinstance(function, str) else function
    if not callable(found) or not accepts_items(found):
        raise InputError(
            f"{setting}={name_of(found)} must take ({usage}), or a list of each if it is batched. "
            "The parameter for the row must be named `row`, or `rows` if it is batched."
        )
    return found


@contextmanager
def failures_of(title: str, function: Callable[..., Any]) -> Iterator[None]:
    """Stop the run with the cause. Left alone, a function's `sys.exit()` would pass for success."""
    try:
        yield
    except (Exception, SystemExit) as error:
        cause = f"{type(error).__name__}: {error}"
        raise TrainingFailed(f"{title} {name_of(function)} failed with {cause}") from error


def accepts_items(function: Callable[..., Any]) -> bool:
    """Whether `call_each` can fill its parameters."""
    name = "rows" if getattr(function, "is_batched", False) else "row"
    try:
        inspect.signature(function).bind(*[None] * (1 + _takes(function, name)))
    except TypeError:
        return _takes(function, name) and len(_names(function)) == 2  # The row is keyword-only.
    except ValueError:
        pass
    return True


def awaited(results: list[Any]) -> list[Any]:
    if not any(map(inspect.isawaitable, results)):
        return results

    async def settled(result: Awaitable[Any] | Any) -> Any:
        try:
            return await result if inspect.isawaitable(result) else result
        except SystemExit as error:  # It would end the loop, and leave the caller waiting.
            raise RuntimeError(f"It called sys.exit({error.code!r}).") from error

    async def gathered() -> list[Any]:
        return await asyncio.gather(*map(settled, results))

    return asyncio.run_coroutine_threadsafe(gathered(), _loop()).result()


def name_of(function: Any) -> str:
    return str(getattr(getattr(function, "func", function), "__name__", type(function).__name__))


def _with_row(function: Callable[..., Any], name: str) -> Callable[[Any, Any], Any]:
    """The row goes to the parameter of its name, which may come before the item's or after it."""
    if not _takes(function, name):
        return lambda item, _: function(item)
    if _names(function)[0] == name:
        return lambda item, row: function(row, item)
    return lambda item, row: function(item, **{name: row})


def _takes(function: Callable[..., Any], name: str) -> bool:
    return name in (names := _names(function)) and len(names) > 1


def _names(function: Callable[..., Any]) -> list[str]:
    try:
        return list(inspect.signature(function).parameters)
    except ValueError:  # Some built-in functions have no signature.
        return []


@cache
def _loop() -> asyncio.AbstractEventLoop:
    """One loop for all calls, since an async client is bound to the loop that first used it. It
    has a thread of its own, since a notebook's thread is running a loop already.
    """
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="alft-calls", daemon=True).start()
    return loop
