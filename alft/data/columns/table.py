"""Rows seen as columns, where a dotted name reaches into a nested field."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from typing import Any

from alft.data.cells import parse_cell
from alft.data.formats.files import Row, Written, bare_name
from alft.errors import InputError, suggest

_DEEPEST = 4


def is_empty(cell: Any) -> bool:
    if isinstance(cell, str):
        return not cell.strip()
    return cell is None or cell != cell or cell == [] or cell == {}  # NaN differs from itself.


def unpacked(cell: Any) -> Any:
    """The list or mapping that a text spells, as in a CSV file. Any other cell stays as it is."""
    if isinstance(cell, str) and cell.lstrip().startswith(("[", "{")):
        with suppress(InputError):
            if isinstance(value := parse_cell(cell, parse_float=Written), list | dict):
                return value
    return cell


class Table:
    """`ignored` columns are as if they were not there, and so is all that is nested in them."""

    def __init__(self, rows: Sequence[Row], ignored: Collection[str] = ()) -> None:
        self.rows = rows
        self.places: dict[str, str] = {}
        """Where each column, and each field inside one, first appears."""
        self._fields = [dict(_flattened(row.fields)) for row in rows]
        for row, fields in zip(rows, self._fields, strict=True):
            for name in fields:
                self.places.setdefault(name, row.place)
        self.columns = list(dict.fromkeys(name for row in rows for name in row.fields))
        self._ignored = [name for name in self.places if bare_name(name) in map(bare_name, ignored)]

    def __getitem__(self, name: str | None) -> list[Any]:
        """A cell for each row, and None for a row that has none."""
        if name is None or name in self.places:
            return [fields.get(name) if name else None for fields in self._fields]
        parent, _, last = name.rpartition(".")
        if not parent:
            return self[None]
        return [_item(unpacked(cell), last) for cell in self[parent]]

    def is_filled(self, name: str) -> bool:
        return not all(map(is_empty, self[name]))

    def named(self, setting: str, name: str) -> str:
        """The column that `data.SETTING` names. It may pick from a list, as solutions.0 does."""
        if name in self.places or self.is_filled(name):
            return name
        found = [column for column in self.places if bare_name(column) == bare_name(name)]
        if len(found) > 1:
            raise self.ambiguous(setting, *found[:2])
        if not found:
            raise InputError(
                f"{self.rows[0].place}: no column {name!r} for data.{setting}. "
                f"{suggest(name, self.places)}"
            )
        return found[0]

    def among(self, names: Sequence[str], taken: Collection[str] = ()) -> list[str]:
        """The free columns that have one of these names, in the order of the names."""
        free = self.outside(taken)
        return [column for name in names for column in free if bare_name(column) == bare_name(name)]

    def outside(self, taken: Collection[str]) -> list[str]:
        """The columns and fields that are not ignored, nor among these or nested in them."""
        closed = tuple(f"{name}." for name in (*taken, *self._ignored))
        return [name for name in self.places if not f"{name}.".startswith(closed)]

    def left_by(self, taken: Collection[str]) -> list[str]:
        """What these leave unused: whole columns, and the rest of those that are used in part."""

        def is_opened(name: str) -> bool:
            return any(used.startswith(f"{name}.") for used in taken)

        closed = tuple(f"{name}." for name in taken)
        return [
            name
            for name in self.places
            if not f"{name}.".startswith(closed)
            and not is_opened(name)
            and (name in self.columns or is_opened(name.rpartition(".")[0]))
            and self.is_filled(name)
        ]

    def ambiguous(self, setting: str, first: str, second: str, place: str = "") -> InputError:
        first, second = sorted((first, second), key=list(self.places).index)
        return InputError(
            f"{place or self.places[second]}: both {first!r} and {second!r} could be meant. Choose "
            f"one with data.{setting}."
        )


def _flattened(fields: dict[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, cell in fields.items():
        yield f"{prefix}{key}", cell
        is_spelt = isinstance(cell, str) and cell.startswith(('{"', "{'"))
        inner = unpacked(cell) if is_spelt else cell
        if isinstance(inner, dict) and prefix.count(".") < _DEEPEST:
            yield from _flattened(inner, f"{prefix}{key}.")


def _item(cell: Any, key: str) -> Any:
    if isinstance(cell, dict):
        return cell.get(key)
    if isinstance(cell, list) and key.removeprefix("-").isdecimal():
        return cell[int(key)] if -len(cell) <= int(key) < len(cell) else None
    return None
