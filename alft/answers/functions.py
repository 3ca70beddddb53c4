"""Take what a user's answer function returns as an answer, as none, or as a mistake."""

import re
from collections.abc import Callable, Iterator, Sequence, Sized
from typing import Any

from alft.calls import Row, awaited, call_each, name_of
from alft.errors import InputError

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
