"""Read a distribution of answers that a user has named, through the reader's keys."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

from alft.answers.groups import Target
from alft.answers.measures import differ_in_words
from alft.answers.reader import AnswerReader
from alft.data import weights
from alft.data.cells import parse_cell
from alft.data.weights import Number, Pairs
from alft.errors import InputError

_FORMS = "a mapping from answer to weight, or a list of observed answers"
_MOST_SHOWN = 20


def read_target(value: Any, reader: AnswerReader) -> Target:
    """From a mapping, its pairs, records, a list of observed answers, or the text of any of those.

    The weights of answers with one key are summed.
    """
    value = parsed(value)
    if _are_shares(value):
        raise InputError(
            f"The target {value!r:.60} looks like shares, and names no answers. Give the row its "
            "options, or write a mapping from answer to weight."
        )
    pairs = pairs_in(value)
    amounts = weights.read_weights(pairs)
    weights.require_all_and_no_more(pairs, amounts)
    summed: dict[str, float] = {}
    spellings: dict[str, list[str]] = {}
    for (answer, _), weight in zip(pairs, amounts, strict=True):
        if not weight:
            continue
        text = str(answer).strip() if isinstance(answer, str | Real) else ""
        if (key := reader.key(text)) is None or not reader.could_give(text):
            raise InputError(
                f"The target has the answer {answer!r:.60}, which no trace could give under "
                f"{_setting_at_fault(text, reader)}."
            )
        summed[key] = summed.get(key, 0) + weight
        if text not in spellings.setdefault(key, []):
            if reader.kind in ("math", "choice"):
                _require_same(text, spellings[key], reader)
            spellings[key].append(text)
    if not 0 < (total := sum(summed.values())) < math.inf:
        raise InputError(f"The target's weights sum to {total:g}.")
    shares = {key: weight / total for key, weight in summed.items()}
    return Target(shares, {key: texts[0] for key, texts in spellings.items()})


def described(shares: Mapping[str, float]) -> str:
    shown = [f"{answer!r:.60} {100 * share:.3g}%" for answer, share in shares.items()]
    more = f" and {len(shown) - _MOST_SHOWN} more" * (len(shown) > _MOST_SHOWN)
    return ", ".join(shown[:_MOST_SHOWN]) + more


def parsed(value: Any) -> Any:
    """In a text, numbers keep their spelling, and a repeated answer keeps both of its weights."""
    if isinstance(value, str):
        return parse_cell(value.strip() or "null", object_pairs_hook=list, parse_float=Number)
    return value.tolist() if hasattr(value, "tolist") else value


def pairs_in(value: Any, decimal: str | None = None) -> Pairs:
    """Each answer of a target that has been `parsed`, with its weight as it was written."""
    if isinstance(value, Mapping):
        # Arrow gives every row the keys of all rows, with None for those that it lacked.
        pairs = [(answer, weight) for answer, weight in value.items() if weight is not None]
    elif value is not None and not isinstance(value, list | tuple):
        raise InputError(f"A target is {_FORMS}; got {value!r:.60}.")
    elif not value or _are_pairs(value):
        pairs = list(value or ())
    elif all(isinstance(item, Mapping) or (item and _are_pairs(item)) for item in value):
        pairs = weights.from_records(map(dict, value), decimal)
    else:
        pairs = [(answer, 1) for answer in value]
    if not pairs:
        raise InputError(f"There is no target. Give {_FORMS}.")
    return pairs


def numbers_in(value: Any) -> list[float]:
    """Those of a list that holds nothing else, and none of any other value."""
    found = list(map(weights.number, value)) if isinstance(value, list | tuple) else []
    return found if min(found, default=-1) >= 0 else []


def _are_pairs(items: Any) -> bool:
    is_list = isinstance(items, list | tuple)
    return is_list and all(isinstance(item, tuple) and len(item) == 2 for item in items)


def _are_shares(value: Any) -> bool:
    found = numbers_in(value)
    is_whole = weights.is_whole(found, 1) or abs(sum(found) - 100) <= 0.5
    return len(found) > 1 and is_whole and not all(map(float.is_integer, found))


def _require_same(text: str, others: list[str], reader: AnswerReader) -> None:
    if other := next((other for other in others if differ_in_words(text, other)), None):
        raise InputError(
            f"The target has both {other!r:.60} and {text!r:.60}, which are one answer under "
            f"answers.kind={reader.kind}. To keep them apart, set answers.kind=text. If they are "
            "the same, spell them alike."
        )


def _setting_at_fault(answer: str, reader: AnswerReader) -> str:
    trace = reader.keyed(answer, answer, cut_off=None)
    if trace.key and reader.pattern:
        return f"answers.pattern={reader.pattern}"
    if trace.as_text and reader.parsed_only:
        return "answers.parsed_only=true"
    return f"answers.kind={reader.kind}"
