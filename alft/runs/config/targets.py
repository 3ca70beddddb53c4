"""`game.distribution` may name a file. A run stores its content, so it needs the file no more."""

from pathlib import Path
from typing import Any

import yaml

from alft.data.formats.decoding import read_text
from alft.data.formats.files import plain_name, read_rows
from alft.errors import InputError

_ANSWERS = ("answer", "answers", "value", "label", "outcome")
_WEIGHTS = ("weight", "count", "share", "probability", "percent", "percentage", "frequency")
_TOTALS = ("total", "grand_total", "sum")


def with_target_inline(tree: dict[str, Any]) -> dict[str, Any]:
    target = tree["game"].get("distribution")
    if isinstance(target, str) and not target.lstrip().startswith(("{", "[")):
        target = _read(Path(target).expanduser())
    if isinstance(target, dict | list) and any(isinstance(answer, bool) for answer in target):
        raise InputError(
            "game.distribution has an answer, such as yes or no, that was read as true or false. "
            "Put it in quotes."
        )
    return tree if target is None else tree | {"game": tree["game"] | {"distribution": target}}


def _read(path: Path) -> Any:
    suffix = path.suffix.lower()
    try:
        if suffix == ".json":
            return read_text(path)
        if suffix in (".yaml", ".yml"):  # Every value as text, so that `no` is an answer.
            return yaml.load(read_text(path), yaml.BaseLoader) or {}
    except OSError as error:
        raise InputError(f"Cannot read game.distribution={path}: {error.strerror}.") from error
    except yaml.YAMLError as error:
        raise InputError(f"{path} is not YAML: {' '.join(str(error).split())}.") from error
    if not suffix:
        raise InputError(f"game.distribution={path} is not a mapping, a list or a file's name.")
    return _from_rows(path)


def _from_rows(path: Path) -> Any:
    """A row for each answer with its weight, or one for each answer that was observed."""
    observed: list[str] = []
    weights: dict[str, str] = {}
    rows = read_rows(path, (*_ANSWERS, *_WEIGHTS))
    for place, fields in rows:
        answers, numbers = (
            ["" if v is None else str(v) for name, v in fields.items() if plain_name(name) in names]
            for names in (_ANSWERS, _WEIGHTS)
        )
        if len(answers) != 1 or len(numbers) != min(1, len(fields) - 1):
            raise InputError(
                f"{place}: a target needs the columns answer and weight, or answer alone; these "
                f"are {list(fields)}."
            )
        if numbers and weights and plain_name(answers[0].rstrip(": ")) in _TOTALS:
            raise InputError(
                f"{place}: {answers[0]!r} looks like the sum of the rows above. Remove it, or if "
                "it is an answer, make it the first row."
            )
        if answers[0] in weights:
            raise InputError(f"{place}: the answer {answers[0]!r} has a weight already.")
        if numbers:
            weights[answers[0]] = numbers[0]
        else:
            observed.append(answers[0])
    if weights and observed:
        raise InputError(f"{path}: some answers have a weight, and some have none.")
    return weights or observed
