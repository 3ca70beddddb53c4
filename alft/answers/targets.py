"""Read a distribution of answers that a user has named, through the reader's keys."""

import math
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

from alft.answers.groups import Target
from alft.answers.reader import AnswerReader
from alft.cells import parse_cell
from alft.errors import InputError

_FORMS = "a mapping from answer to weight, or a list of observed answers"


def read_target(
    value: Any, reader: AnswerReader, also_by: Callable[[str], str] = lambda _: ""
) -> Target:
    """From a mapping, its pairs, a list of observed answers, or the text of any of those.

    The weights are summed by key, and within a key by `also_by`.
    """
    weights: dict[str, float] = {}
    spellings: dict[str, str] = {}
    pairs = _pairs(value)
    if len({str(weight).rstrip().endswith("%") for _, weight in pairs}) > 1:
        raise InputError("Some of the target's weights are percentages, and some are not.")
    for answer, written in pairs:
        if not (weight := _weight(answer, written)):
            continue
        text = str(answer).strip() if isinstance(answer, str | Real) else ""
        if (key := reader.key(text)) is None or not reader.could_give(text):
            raise InputError(
                f"The target has the answer {answer!r:.60}, which no trace could give under "
                f"{_setting_at_fault(text, reader)}."
            )
        key += also_by(text)
        weights[key] = weights.get(key, 0) + weight
        spellings.setdefault(key, text)
    if not 0 < (total := sum(weights.values())) < math.inf:
        raise InputError(f"The target's weights sum to {total:g}.")
    return Target({key: weight / total for key, weight in weights.items()}, spellings)


def _setting_at_fault(answer: str, reader: AnswerReader) -> str:
    trace = reader.keyed(answer, answer, cut_off=None)
    if trace.key and reader.pattern:
        return f"answers.pattern={reader.pattern}"
    if trace.as_text and reader.parsed_only:
        return "answers.parsed_only=true"
    return f"answers.kind={reader.kind}"


def _pairs(value: Any) -> list[tuple[Any, Any]]:
    if isinstance(value, str):  # Numbers keep their spelling, and a repeated answer both weights.
        value = parse_cell(value.strip() or "null", object_pairs_hook=list, parse_float=str)
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        # Arrow gives every row the keys of all rows, with None for those that it lacked.
        pairs = [(answer, weight) for answer, weight in value.items() if weight is not None]
    elif isinstance(value, list | tuple):
        is_map = all(isinstance(item, tuple) and len(item) == 2 for item in value)
        pairs = list(value) if is_map else [(answer, 1) for answer in value]
    elif value is None:
        pairs = []
    else:
        raise InputError(f"A target is {_FORMS}; got {value!r:.60}.")
    if not pairs:
        raise InputError(f"There is no target. Give {_FORMS}.")
    return pairs


def _weight(answer: Any, written: Any) -> float:
    top, _, bottom = str(written).strip().removesuffix("%").partition("/")
    try:
        weight = float(top) / float(bottom or 1)
    except (ValueError, ArithmeticError):
        weight = -1
    if not 0 <= weight < math.inf:
        raise InputError(
            f"The target's weight for {answer!r:.60} is {written!s:.60}. It must be a finite "
            "number, 0 or more."
        )
    return weight
