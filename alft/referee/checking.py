"""Ask a user's checker which answers are right."""

from collections.abc import Callable, Sequence
from typing import Any

from alft.answers import Trace
from alft.errors import TrainingFailed
from alft.plugins import calls


class Checker:
    """`function` takes an answer and its `row`, and says whether the answer is right."""

    def __init__(self, function: str | Callable[..., Any]) -> None:
        self.function = calls.located("game.checker", function, "answer, row")
        self.name = calls.name_of(self.function)

    def mark(self, traces: Sequence[Trace], rows: Sequence[calls.Row]) -> None:
        """Set `correct` where it is not set. Neighbours with one row and answer share a call."""
        asked: dict[tuple[int, str | None], list[Trace]] = {}
        start = 0
        for place, (trace, row) in enumerate(zip(traces, rows, strict=True)):
            start = start if row is rows[start] or _equal(row, rows[start]) else place
            if trace.key is None:
                trace.correct = False
            elif trace.correct is None:
                asked.setdefault((start, trace.answer), []).append(trace)
        answers, own_rows = [answer for _, answer in asked], [rows[place] for place, _ in asked]
        with calls.failures_of("The checker", self.function):
            verdicts = calls.call_each(self.function, answers, own_rows)
        for answer, verdict, alike in zip(answers, verdicts, asked.values(), strict=True):
            if getattr(verdict, "shape", ()) != () or verdict not in (True, False):
                raise TrainingFailed(
                    f"The checker {self.name} must return True or False. For the answer "
                    f"{answer!r:.60} it returned {verdict!r:.60}."
                )
            for trace in alike:
                trace.correct = bool(verdict)


def _equal(first: calls.Row, second: calls.Row) -> bool:
    try:
        return first == second
    except (ValueError, RuntimeError):  # A cell is an array or a tensor.
        return False
