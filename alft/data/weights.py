"""The weights of a target as people write them: 12,5 and 30%, in a mapping or in a table."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from alft.errors import InputError

Pairs = list[tuple[Any, Any]]

ANSWER_NAMES = ("answer", "answers", "value", "label", "outcome", "response", "option", "category")
_COUNTS = ("weight", "weights", "count", "counts", "frequency", "freq", "n", "votes")
_SHARES = ("share", "probability", "prob", "proportion", "percent", "percentage", "pct", "%")
WEIGHT_NAMES = (*_COUNTS, *_SHARES)
_TOTAL = re.compile(
    r"\W*(?:(?:grand|sub|overall)[ _-]?)?(?:totals?|totale|totaal|gesamt\w*|insgesamt|summe|итого"
    r"|всего|[合总總][计計]|(?P<weak>sum|all|overall|base))"
    r"(?: (?:general|général|responses|respondents|answers|votes))?(?: ?\([^()]*\))?\W*",
    re.IGNORECASE,
)
_SPACES = " '\xa0\u202f"
_GROUPED = {
    mark: re.compile(rf"[1-9]\d{{0,2}}(?:[{other}{_SPACES}]\d{{3}})+(?:[{sign}]\d+)?")
    for mark, sign, other in (("point", ".", ","), ("comma", ",", "."))
}


class Number(str):
    """A number of JSON's, as it was spelt. Its point is surely a decimal point."""


def is_total(name: Any, surely: bool = False) -> bool:
    """Whether a sum might go by this name. Unless `surely`, also "All", which may be an answer."""
    found = _TOTAL.fullmatch(str(name)[:60])
    return bool(found and not (surely and found["weak"]))


def read_weights(pairs: Pairs, decimal: str | None = None) -> list[float]:
    """All of them have one decimal mark: data.decimal, or else the only one that makes sense."""
    if len({_is_percent(weight) for _, weight in pairs}) > 1:
        raise InputError("Some of the target's weights are percentages, and some are not.")
    readings = [
        [number(w, mark) for _, w in pairs] for mark in ([decimal] if decimal else _GROUPED)
    ]
    if not (sound := [weights for weights in readings if min(weights) >= 0]):
        answer, written = pairs[readings[0].index(-1)]
        raise InputError(
            f"The target's weight for {answer!r:.60} is {written!s:.60}. It must be a finite "
            "number, 0 or more, with the same decimal mark as the others."
        )
    sound = [weights for weights in sound if is_whole(weights, 100)] or sound
    first, last = sound[0], sound[-1]
    if first != last and not _are_in_proportion(first, last, 1e-9):
        written = next(w for (_, w), a, b in zip(pairs, first, last, strict=True) if a != b)
        raise InputError(
            f"The target's weight {written} may have a decimal mark or a mark of thousands. Write "
            "it with neither, or for a table or YAML set data.decimal=point or data.decimal=comma."
        )
    return first


def number(written: Any, mark: str = "point") -> float:
    """−1 for what is no weight. `mark` is the decimal mark of a text."""
    text = str(written).strip().removesuffix("%").strip()
    if isinstance(written, str) and not isinstance(written, Number):
        if _GROUPED[mark].fullmatch(text):
            text = re.sub(f"[{',' if mark == 'point' else '.'}{_SPACES}]", "", text)
        if mark == "comma":
            text = "" if "." in text else text.replace(",", ".")
    top, _, bottom = text.partition("/")
    try:
        weight = float(top) / float(bottom or 1)
    except (ValueError, ArithmeticError):
        return -1
    return weight if 0 <= weight < math.inf else -1


def is_whole(weights: Sequence[float], whole: float) -> bool:
    """Whether they sum to the whole, but for rounding each to a hundredth of it."""
    rounding = sum(min(w, whole / 200) or whole / 200 for w in weights)
    return abs(sum(weights) - whole) <= max(whole / 50, rounding)


def require_all_and_no_more(pairs: Pairs, weights: Sequence[float]) -> None:
    """Refuse a total among the answers, and percentages that are not all there."""
    for n, ((answer, _), weight) in enumerate(zip(pairs, weights, strict=True)):
        is_sum = len(pairs) > 2 and is_total(answer, surely=not n) and weight
        if is_sum and is_whole([*weights[:n], *weights[n + 1 :]], weight):
            raise InputError(
                f"The target's {answer!r} looks like the sum of its other weights. Remove it"
                + (
                    "."
                    if is_total(answer, surely=True)
                    else ", or if it is an answer, put it first."
                )
            )
    if _is_percent(pairs[0][1]) and not is_whole(weights, 100):
        raise _not_whole("percentages", weights)


def from_records(records: Iterable[Mapping[str, Any]], decimal: str | None = None) -> Pairs:
    """Each has an answer, and its count, its share or both. With neither, it was observed once."""
    rows = [answer_and_weights(record) for record in records]
    names = list(rows[0][1])
    if any(list(weights) != names for _, weights in rows):
        raise InputError("Some of the target's answers have a weight, and some have none.")
    if not names:
        return [(answer, 1) for answer, _ in rows]
    columns = {name: [(answer, weights[name]) for answer, weights in rows] for name in names}
    read = {name: read_weights(pairs, decimal) for name, pairs in columns.items()}
    best, *others = sorted(names, key=lambda name: _plain(name) in _SHARES)
    require_all_and_no_more(columns[best], read[best])
    if _plain(best) in _SHARES and not (is_whole(read[best], 1) or is_whole(read[best], 100)):
        raise _not_whole(f"weights under {best!r}", read[best])
    for other in others:
        if not _are_in_proportion(read[best], read[other], 0.011):
            raise InputError(f"The target's {best!r} and {other!r} disagree. Keep one of them.")
    return columns[best]


def answer_and_weights(record: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    answers = [cell for name, cell in record.items() if _plain(name) in ANSWER_NAMES]
    weights = {name: record[name] for name in sorted(record) if _plain(name) in WEIGHT_NAMES}
    if len(answers) != 1 or (len(record) > 1 and not weights):
        raise InputError(
            f"A target needs the columns answer and weight, or answer alone; these are "
            f"{list(record)!s:.200}."
        )
    return answers[0], weights


def _plain(name: Any) -> str:
    """The same for "Percent" and "percent (%)"."""
    return re.sub(r"\W", "", str(name)).casefold() or "%" * ("%" in str(name))


def _is_percent(weight: Any) -> bool:
    return str(weight).rstrip().endswith("%")


def _are_in_proportion(one: Sequence[float], other: Sequence[float], within: float) -> bool:
    first, second = sum(one) or 1, sum(other) or 1
    return all(abs(a / first - b / second) <= within for a, b in zip(one, other, strict=True))


def _not_whole(name: str, weights: Sequence[float]) -> InputError:
    return InputError(
        f"The target's {name} sum to {sum(weights):g}, so they are not the shares of one whole. "
        "Add the missing answers, or to have them scaled, give them as plain weights with no %."
    )
