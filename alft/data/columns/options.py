"""Multiple choice: options get letters, and a label becomes the letter of the one that it means."""

import re
from collections.abc import Callable, Sequence
from itertools import pairwise
from string import ascii_uppercase as LETTERS
from typing import Any, NamedTuple

from alft.data.columns.table import is_empty, unpacked
from alft.data.formats.files import bare_name
from alft.errors import InputError

_KEYED = re.compile(r"\s*\(?([A-Za-z]|\d{1,2}) ?[).:]\s*(\S.*)", re.DOTALL)
_FIRST_KEY = re.compile(r"\s*(\(?)([Aa])( ?[).:])")
_JOINT = re.compile(r"\s*(?:[,;&|] ?(?:and )?| and )\s*")


class Option(NamedTuple):
    key: str
    """What the file calls it. Where it does not say, the option's letter."""
    text: str


def read_options(cell: Any) -> list[Option]:
    """From a list, a mapping of key to text, ARC's two lists, or a list of keys with texts."""
    value = unpacked(cell)
    if is_empty(value):
        return []
    if isinstance(value, str):
        options = _own_keys(parts) if (parts := _parted(value)) else None
    elif isinstance(value, dict):
        options = _from_mapping(value)
    else:
        options = _from_list(value) if isinstance(value, list) else None
    if options is None or len(options) > len(LETTERS):
        raise InputError(
            f"{cell!r:.60} is not a list of up to {len(LETTERS)} options. If this column holds "
            "none, leave it out with data.ignore_columns."
        )
    return options


def listed(options: Sequence[Option]) -> str:
    return "\n".join(f"{LETTERS[n]}. {option.text}" for n, option in enumerate(options))


def are_listed(options: Sequence[Option], question: str) -> bool:
    """Whether the question shows them already, under the same letters."""
    return all(
        re.search(rf"\b{letter} ?[).:]\s*{re.escape(option.text)}", question, re.IGNORECASE)
        for letter, option in zip(LETTERS, options, strict=False)
    )


class Labelled(NamedTuple):
    place: str
    label: str
    options: list[Option]


def letter_of(row: Labelled, form: str) -> str | None:
    """None where the label, read in this form, means no option. Several are "A, C"."""

    def letter(label: str, form: str) -> str:
        found = (n for n, option in enumerate(row.options) if _MEANS[form](label, n, option))
        return next((LETTERS[n] for n in found), "")

    if (whole := letter(row.label, form)) or letter(row.label, "text"):
        return whole or None
    is_run = re.fullmatch("[A-Z]+(?: [A-Z]+)*", row.label) and form == "key"
    parts = re.findall("[A-Z]", row.label) if is_run else _JOINT.split(row.label.strip("[]"))
    letters = {letter(part, form) for part in parts}
    return ", ".join(sorted(letters)) if all(letters) and len(letters) == len(parts) else None


def marked(cells: Sequence[Any], choices: Sequence[list[Option]]) -> list[list[str]] | None:
    """The letters of each row's right options, if every label is a score for each option.

    That is a list such as [0, 1, 0], or BIG-bench's mapping from an option's text to its score.
    """
    found: list[list[str]] = []
    for cell, listed in zip(map(unpacked, cells), choices, strict=True):
        is_mapping = isinstance(cell, dict)
        scores = [s for s in cell.values() if s is not None] if is_mapping else cell
        if is_empty(cell):
            found.append([])
            continue
        if not (isinstance(scores, list) and len(scores) == len(listed)):
            return None
        if not all(isinstance(s, int | float) and (is_mapping or s in (0, 1)) for s in scores):
            return None
        found.append([LETTERS[n] for n, score in enumerate(scores) if 0 < score == max(scores)])
    return found if any(found) else None


def scored_options(cell: Any) -> list[Option]:
    """Those of BIG-bench's target_scores. Arrow gives each row the others' too, with no score."""
    if isinstance(scores := unpacked(cell), dict):
        cell = [{"text": text} for text, score in scores.items() if score is not None]
    return read_options(cell)


def form_of_labels(rows: Sequence[Labelled], earlier: str | None = None) -> str:
    """The one way to read every label, as data.option_labels names it.

    `earlier` is the form of the data's other part, which settles what a few rows leave open.
    """
    letters = {form: [letter_of(row, form) for row in rows] for form in _MEANS}
    fitting = [form for form in _MEANS if all(letters[form])]
    if not fitting:
        raise misfit(rows, min(_MEANS, key=lambda form: letters[form].count(None)))
    if earlier in fitting:
        return earlier
    if "key" in fitting and rows[0].options[0].key.isdecimal():  # The file has numbered them.
        return "key"
    rivals = [form for form in fitting if letters[form] != letters[fitting[0]]]
    if fitting == ["index0", "index1"]:
        raise InputError(
            f"{rows[0].place}: the labels could count the options from 0 or from 1. Set "
            "data.option_labels=index0 or data.option_labels=index1."
        )
    if rivals:
        raise InputError(
            f"{rows[0].place}: the labels could name their options in two ways. Set "
            f"data.option_labels={fitting[0]} or data.option_labels={rivals[0]}."
        )
    return fitting[0]


def misfit(rows: Sequence[Labelled], form: str) -> InputError:
    row = next(row for row in rows if letter_of(row, form) is None)
    return InputError(
        f"{row.place}: the label {row.label!r:.60} is none of the {len(row.options)} options, when "
        f"read as data.option_labels={form}. Correct it, name another data.label_column, or leave "
        "the options out with data.ignore_columns."
    )


def _is_key(label: str, _: int, option: Option) -> bool:
    """Such as B, (b) or "B. Paris"."""
    key, text = keyed.groups() if (keyed := _KEYED.fullmatch(label)) else (label, option.text)
    return key.strip("().: ").upper() == option.key.upper() and _is_same(text, option.text)


def _is_same(label: str, text: str) -> bool:
    """Case counts in a short text, where it tells Co from CO."""
    return label == text or (len(text) > 3 and label.casefold() == text.casefold())


_MEANS: dict[str, Callable[[str, int, Option], bool]] = {
    "key": _is_key,
    "text": lambda label, _, option: _is_same(label, option.text),
    "index0": lambda label, n, _: label.removesuffix(".0") == str(n),
    "index1": lambda label, n, _: label.removesuffix(".0") == str(n + 1),
}


def _parted(text: str) -> list[str] | None:
    """At each letter in its turn, marked as the first is. So "(B) E. coli" stays in one piece."""
    if not (first := _FIRST_KEY.match(text)):
        return None
    starts, (opening, a, closing) = [0], map(re.escape, first.groups())
    before = (
        r"(?<=\n)[ \t]*" if re.search(rf"\n[ \t]*{opening}[Bb]{closing}", text) else r"(?<=[\s,;])"
    )
    for letter in LETTERS[1:] if a == "A" else LETTERS[1:].lower():
        key = re.compile(rf"{before}{opening}{letter}{closing}")
        if not (found := key.search(text, starts[-1] + len(first[0].strip()) + 2)):
            break
        starts.append(found.start())
    parts = [text[start:end] for start, end in pairwise([*starts, len(text)])]
    # A letter that is left over means a gap, and the last option would swallow the rest.
    is_left = re.search(
        rf"\S\s*{before}{opening}[A-Za-z]{closing}", parts[-1].strip()[len(first[0].strip()) :]
    )
    return None if is_left or len(parts) < 2 else parts


def _from_list(items: list[Any]) -> list[Option] | None:
    if all(isinstance(item, dict) for item in items):
        pairs = [_key_and_text(item) for item in items]
        return None if any(text is None for _, text in pairs) else _options(pairs)
    if any(isinstance(item, list | dict) for item in items):
        return None
    texts = [str(item).strip() for item in items]
    return _own_keys(texts) or _options([(None, text) for text in texts])


def _from_mapping(mapping: dict[Any, Any]) -> list[Option] | None:
    keys, texts = _key_and_text(mapping)
    if isinstance(texts, list):
        has_keys = isinstance(keys, list) and len(keys) == len(texts)
        return _options(list(zip(keys, texts, strict=True))) if has_keys else _from_list(texts)
    if any(isinstance(text, list | dict) or len(str(key)) > 2 for key, text in mapping.items()):
        return None
    pairs = sorted(mapping.items(), key=lambda pair: str(pair[0]).rjust(2))
    return _options([(key, text) for key, text in pairs if not is_empty(text)])


def _key_and_text(fields: dict[Any, Any]) -> tuple[Any, Any]:
    named = {bare_name(str(name)): value for name, value in fields.items()}
    return named.get("label", named.get("key")), named.get("text", named.get("value"))


def _own_keys(texts: list[str]) -> list[Option] | None:
    """Of options that come lettered in order, as "A) 21" and "B) 23" do."""
    found = [keyed.groups() for text in texts if (keyed := _KEYED.fullmatch(text))]
    in_order = "".join(key for key, _ in found).upper() == LETTERS[: len(texts)]
    return _options([(key, text.rstrip(" ,;\n")) for key, text in found]) if in_order else None


def _options(pairs: Sequence[tuple[Any, Any]]) -> list[Option]:
    return [
        Option(LETTERS[n : n + 1] if key is None else str(key), str(text).strip())
        for n, (key, text) in enumerate(pairs)
    ]
