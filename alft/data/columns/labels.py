"""From a cell to the answer that it holds."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

from alft.answers.finding.formulas import has_value
from alft.answers.reader import answer_in_label
from alft.data.chats import read_message
from alft.data.columns.table import is_empty, unpacked
from alft.data.examples import Label
from alft.errors import InputError, notice, warn

_LIST_OF_TEXTS = re.compile(r"""\s*\[\s*(["'{]|\]\s*$)""")
# Not an interval such as [0, 1) or [\pi, 4].
_MEANT_AS_LIST = re.compile(r"""\s*\[(\s*["'“‘\[]|[^\\]*\]\s*$)""")
_JOINED = re.compile(r"[;|\n]|,\D")
# In JSON or Python, a single backslash before "frac", "boxed" or "times" is a control character.
_LOST_BACKSLASH = re.compile(r"[\b\f][a-z]|\t(?:imes|ext|frac|heta)")
_NUMBER = r"[-+−]?[$€£]? ?(?:{})\s?[%€$£]?"
_WITH_COMMA = re.compile(_NUMBER.format(r"(?:[1-9]\d{0,2}(?:[. \xa0\u202f]\d{3})+|\d+)(?:,\d+)?"))
_WITH_POINT = re.compile(_NUMBER.format(r"(?:[1-9]\d{0,2}(?:[, \xa0\u202f]\d{3})+|\d*)(?:\.\d+)?"))
_PLACEHOLDER = re.compile(
    r"proof|not[ _]?(?:found|given|provided|available)|n/a|nan|null|tbd|missing|no answer"
    r"|see (?:the )?(?:solution|above|below)",
    re.IGNORECASE,
)
_GROUPED = re.compile(r"(?<=\d)[. \xa0\u202f](?=\d{3})")


def texts_in(cell: Any) -> list[str]:
    return [text.strip() for text in _as_written(cell)]


def _as_written(cell: Any) -> list[str]:
    """Each label or solution of a cell. A text such as [0, 1] is an interval, and not a list."""
    if isinstance(cell, str) and _LIST_OF_TEXTS.match(cell):
        cell = unpacked(cell)
    if isinstance(cell, list) and cell and isinstance(cell[-1], dict) and "role" in cell[-1]:
        cell = read_message(cell[-1])["content"]
    items = cell if isinstance(cell, list) else [cell]
    if any(isinstance(item, list | dict | bytes) and item for item in items):
        raise InputError(
            f"a label must be one value; this is {cell!r:.60}. Name a field of it with "
            "data.label_column=COLUMN.FIELD. For lists of right answers, set data.label_list=any."
        )
    return [str(item) for item in items if not is_empty(item)]


def answers_in(cell: Any) -> list[str]:
    """The different answers of a cell: its labels, or those that its solutions mark."""
    return list(dict.fromkeys(filter(None, map(answer_in_label, texts_in(cell)))))


def read_label(cell: Any, several: str | None) -> str | None:
    """`several` is data.label_list."""
    if any(_LOST_BACKSLASH.search(text) for text in _as_written(cell)):
        raise InputError(f"{cell!r:.60} has lost a backslash. Inside quotes, write it twice.")
    answers = answers_in(cell)
    if len(answers) > 1 and several is None:
        raise InputError(
            f"a label must be one value; this is {answers!r:.60}. Set data.label_list=any if "
            "each of them is right, or data.label_list=all if they are the parts of one answer."
        )
    return ", ".join(answers if several == "all" else answers[:1]) or None


def read_accepted(cell: Any) -> list[list[str]]:
    """For data.label_list=any: the spellings of each right answer."""
    if isinstance(cell, str) and cell.lstrip().startswith("["):
        cell = unpacked(cell)
    if isinstance(cell, str) and _MEANT_AS_LIST.match(cell):
        raise InputError(
            f'{cell!r:.60} cannot be read as a list. Write it as ["one", "another"], with each '
            "answer in straight quotes."
        )
    answers = (_spellings(item) for item in (cell if isinstance(cell, list) else [cell]))
    return [spellings for spellings in answers if spellings]


def warn_of_joined_answers(lists: Sequence[list[list[str]]], places: Sequence[str]) -> None:
    """In a column with no list at all, a label such as "dog; cat" was probably meant as one."""
    if any(sum(map(len, answers)) > 1 for answers in lists):
        return
    for answers, place in zip(lists, places, strict=True):
        if answers and _JOINED.search(label := answers[0][0]):
            warn(
                f"{place}: {label!r:.60} is read as one answer, and no cell holds a list. For "
                'data.label_list=any, write several as ["one", "another"].'
            )
            return


def with_aliases(label: Label, cell: Any) -> Label:
    """One answer gains these spellings. Several answers gain them as further right ones."""
    if label is None or not (aliases := texts_in(cell)):
        return label
    answers = ((label,),) if isinstance(label, str) else label
    known = {text for spellings in answers for text in spellings}
    new = tuple(text for text in dict.fromkeys(aliases) if text not in known)
    return ((*answers[0], *new),) if len(answers) == 1 else (*answers, *zip(new))


def _spellings(item: Any) -> list[str]:
    read_label(item, "all")  # For its checks.
    return answers_in(item)


def without_placeholders(labels: Sequence[str | None], places: Sequence[str]) -> list[str | None]:
    """Among mathematical answers, a word such as `proof` says that a row has none."""
    words = Counter(label for label in labels if label and _PLACEHOLDER.fullmatch(label))
    others = [label for label in labels if label and label not in words]
    if not words or 2 * sum(map(has_value, others)) < len(others):
        return list(labels)
    for word, count in words.items():
        place = places[labels.index(word)]
        notice(f"{count} labels are {word!r} (the first: {place}), which is read as no label.")
    return [None if label in words else label for label in labels]


def with_decimal_points(
    labels: Sequence[str | None], places: Sequence[str], decimal: str | None
) -> list[str | None]:
    """Write 1.234,5 as 1234.5, as models do. A column has one decimal mark: data.decimal."""
    if (decimal or _decimal_mark(labels, places)) == "point":
        return list(labels)
    return [
        _GROUPED.sub("", label).replace(",", ".")
        if label and _WITH_COMMA.fullmatch(label)
        else label
        for label in labels
    ]


def _decimal_mark(labels: Sequence[str | None], places: Sequence[str]) -> str:
    given = {label: place for label, place in zip(labels, places, strict=True) if label}
    others = [label for label in given if not _WITH_COMMA.fullmatch(label)]
    commas = [n for n in given if _WITH_COMMA.fullmatch(n) and not _WITH_POINT.fullmatch(n)]
    # Among other kinds of answer, 3,5 is a list. Beside its thousands, it is a number.
    evident = [label for label in commas if _GROUPED.search(label)]
    if not commas or (others and not evident):
        return "point"
    label = (evident or commas)[0]
    if evident and not any(map(_WITH_POINT.fullmatch, others)):
        notice(f"{given[label]}: by {label!r}, the labels have decimal commas, and are read so.")
        return "comma"
    raise InputError(
        f"{given[label]}: the label {label!r} may have a decimal comma. If it does, set "
        "data.decimal=comma. To keep every label as it is written, set data.decimal=point."
    )
