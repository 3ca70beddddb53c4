"""`game.distribution` may name a file. A run stores its content, so it needs the file no more."""

from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from alft.data import weights
from alft.data.formats.decoding import read_text
from alft.data.formats.files import Row, read_rows
from alft.errors import InputError, faults_in, reason


class _Loader(yaml.BaseLoader):
    """Takes every value as text, so that `no` is an answer."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        mapping = super().construct_mapping(node, deep)
        if len(mapping) < len(node.value):
            ((twice, _),) = Counter(key.value for key, _ in node.value).most_common(1)
            raise yaml.YAMLError(f"the key {twice!r} is there twice")
        return mapping


def with_target_inline(tree: dict[str, Any]) -> dict[str, Any]:
    target = tree["game"].get("distribution")
    if isinstance(target, str) and not target.lstrip().startswith(("{", "[")):
        target = _read(Path(target).expanduser(), tree["data"])
    if isinstance(target, dict | list) and any(isinstance(answer, bool) for answer in target):
        raise InputError(
            "game.distribution has an answer, such as yes or no, that was read as true or false. "
            "Put it in quotes."
        )
    return tree if target is None else tree | {"game": tree["game"] | {"distribution": target}}


def _read(path: Path, data: dict[str, Any]) -> Any:
    suffix = path.suffix.lower()
    decimal = data.get("decimal") if data.get("decimal") in ("point", "comma") else None
    if not suffix:
        raise InputError(f"game.distribution={path} is not a mapping, a list or a file's name.")
    if suffix not in (".json", ".yaml", ".yml"):
        rows = read_rows(path, (*weights.ANSWER_NAMES, *weights.WEIGHT_NAMES))
        return _from_rows(path, rows, decimal)
    try:
        text = read_text(path)
        if suffix == ".json":
            return text
        target = yaml.load(text, _Loader) or {}
    except OSError as error:
        raise InputError(f"Cannot read game.distribution={path}: {error.strerror}.") from error
    except yaml.YAMLError as error:
        raise InputError(f"{path} is not YAML: {reason(error)}.") from error
    except RecursionError as error:
        raise InputError(f"{path} is nested too deeply to be a target.") from error
    if isinstance(target, list) and all(isinstance(item, dict) for item in target):
        rows = [Row(f"{path}, item {n}", _flat(path, item)) for n, item in enumerate(target, 1)]
        return _from_rows(path, rows, decimal)
    if not (isinstance(_flat(path, target), dict) and target):
        return target
    with faults_in(path):
        return _settled(list(target.items()), decimal)


def _from_rows(path: Path, rows: list[Row], decimal: str | None) -> Any:
    """A row for each answer with its weight, or one for each answer that was observed."""
    records = [{name: _text(cell) for name, cell in row.fields.items()} for row in rows]
    is_observed = all(len(record) == 1 for record in records)
    seen: set[str] = set()
    for row, record in zip(rows, records, strict=True):
        with faults_in(row.place):
            answer, has_weight = weights.answer_and_weights(record)
            if has_weight and seen and weights.is_total(answer, surely=True):
                raise InputError(f"{answer!r} looks like the sum of the rows above. Remove it.")
            if has_weight and answer in seen:
                raise InputError(f"the answer {answer!r} has a weight already.")
        seen.add(answer)
    with faults_in(path):
        pairs = weights.from_records(records, decimal)
        return [str(answer) for answer, _ in pairs] if is_observed else _settled(pairs, decimal)


def _settled(pairs: weights.Pairs, decimal: str | None) -> dict[str, Any]:
    """The weights as they were written, or as numbers where only data.decimal or JSON says how to
    read them.
    """
    amounts = weights.read_weights(pairs, decimal)
    weights.require_all_and_no_more(pairs, amounts)
    written = [(str(answer), str(weight)) for answer, weight in pairs]
    with suppress(InputError):
        if weights.read_weights(written) == amounts:
            return dict(written)
    return {answer: amount for (answer, _), amount in zip(written, amounts, strict=True)}


def _text(cell: Any) -> str:
    if isinstance(cell, int | float):
        return weights.Number(cell)
    return "" if cell is None else str(cell)


def _flat(path: Path, value: Any) -> Any:
    items = value.values() if isinstance(value, dict) else value
    if not all(isinstance(item, str) for item in items):
        raise InputError(f"{path}: a target's answers and weights must each be one value.")
    return value
