"""What alft raises and warns when the fault lies in its input."""

import logging
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches

# Those of C0 and C1, those that reorder or break a line, and halves of surrogate pairs.
_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


class InputError(ValueError):
    """A setting or file that cannot be used. Commands print it without a traceback."""


class TrainingFailed(RuntimeError):
    """A run cannot go on, for a reason that the message gives in full."""


class Stopped(Exception):
    """A signal ended the work early, and what was done is saved."""

    def __init__(self, message: str, signal: int) -> None:
        super().__init__(message)
        self.message, self.signal = message, signal


class AlftWarning(UserWarning):
    """Work goes on, but probably not as the user means it to."""


def warn(message: str) -> None:
    warnings.warn(message, AlftWarning, stacklevel=3)


def notice(message: str) -> None:
    """Tell the user something that they should know, though nothing is wrong."""
    logging.getLogger("alft").warning(harmless(message))


@contextmanager
def faults_in(place: object) -> Iterator[None]:
    """Begin the message of any `InputError` in this block with where its fault lies."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error


def harmless(text: str, keep: str = "\n\t") -> str:
    """With control characters spelt out, so that a model's text cannot steer the terminal."""
    return _CONTROLS.sub(lambda c: c[0] if c[0] in keep else ascii(c[0])[1:-1], text)


def reason(error: Exception) -> str:
    """A parser's complaint, on one line."""
    return (
        "it is nested too deeply"
        if isinstance(error, RecursionError)
        else " ".join(str(error).split())
    )


def suggest(word: object, choices: Iterable[str]) -> str:
    """The sentence that follows "unknown X": the nearest choice, or a short list of them."""
    names = sorted(choices)
    by_lower_case = {name.lower(): name for name in names}
    if near := get_close_matches(str(word).lower(), by_lower_case, n=1, cutoff=0.7):
        return f"Did you mean {by_lower_case[near[0]]!r}?"
    return f"Choose from: {', '.join(names)}." if 0 < len(names) <= 30 else ""


def require_choice(setting: str, value: object, choices: Iterable[str]) -> None:
    names = list(choices)
    if value not in names:
        raise InputError(f"Unknown {setting} {value!r}. {suggest(value, names)}".strip())
