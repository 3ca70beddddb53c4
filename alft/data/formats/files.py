"""Rows from JSONL, JSON, CSV, TSV and Parquet files, each with its place in the file."""

import csv
import io
import json
from collections import Counter
from collections.abc import Collection, Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from alft.data.cells import DEEPEST, is_too_deep
from alft.data.formats.decoding import COMPRESSED, read_bytes, read_text, require_bounded
from alft.errors import InputError, notice

SUFFIXES = (".jsonl", ".ndjson", ".json", ".csv", ".tsv", ".parquet")
_HEADER_WITHIN = 20
"""The header of a CSV file is looked for in this many rows."""


class Row(NamedTuple):
    place: str
    """Such as "train.csv, line 7"."""
    fields: dict[str, Any]


class Written(float):
    """A JSON number that remembers its spelling, so that the label 1.50 stays "1.50"."""

    def __init__(self, text: str) -> None:
        self.text = text

    def __str__(self) -> str:
        return self.text


def plain_name(column: str) -> str:
    return "_".join(column.replace("-", " ").casefold().split())


def format_of(path: Path) -> str:
    """Such as ".jsonl", for train.JSONL.gz too."""
    name = Path(path.name.lower())
    return name.with_suffix("").suffix if name.suffix in COMPRESSED else name.suffix


def bare_name(column: str) -> str:
    """The same for final_answer, finalAnswer and "Final Answer"."""
    return plain_name(column).replace("_", "")


def read_rows(path: Path, known: Collection[str] = (), encoding: str | None = None) -> list[Row]:
    """Every row that is not blank. `known` holds names by which to tell a CSV header."""
    suffix = format_of(path)
    try:
        if suffix not in SUFFIXES:
            path.stat()
            raise InputError(f"Cannot read {path}: its name must end in {', '.join(SUFFIXES)}.")
        if suffix == ".parquet":
            rows = list(_parquet(path))
        elif suffix in (".csv", ".tsv"):
            rows = list(_delimited(path, read_text(path, encoding), known))
        else:
            rows = list(_json(path, read_text(path, encoding)))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error
    if not rows:
        raise InputError(f"{path} has no rows.")
    return rows


def _parquet(path: Path) -> Iterator[Row]:
    import pyarrow.parquet

    content = pyarrow.BufferReader(read_bytes(path))
    try:
        about = pyarrow.parquet.read_metadata(content)
        sizes = (about.row_group(n).total_byte_size for n in range(about.num_row_groups))
        require_bounded(path, path.stat().st_size, sum(sizes))
        records = pyarrow.parquet.read_table(content).to_pylist()
    except pyarrow.ArrowException as error:
        raise InputError(f"{path} is not a complete Parquet file: {error}") from error
    for number, record in enumerate(records, 1):
        yield Row(f"{path}, row {number}", record)


def _json(path: Path, text: str) -> Iterator[Row]:
    """One value after another, whatever the file's name. A value is a row or a list of rows."""
    decoder = json.JSONDecoder(parse_float=Written, object_pairs_hook=_without_repeats)
    position, line = 0, 1
    while True:
        start = position
        while start < len(text) and text[start] in " \t\n\ufeff":
            start += 1
        if start == len(text):
            return
        line += text.count("\n", position, start)
        try:
            value, end = decoder.raw_decode(text, start)
        except json.JSONDecodeError as error:
            raise InputError(
                f"{path}, line {error.lineno}: not valid JSON at column {error.colno} "
                f"({error.msg}), in the value that begins on line {line}."
            ) from error
        except ValueError as error:
            raise InputError(f"{path}, line {line}: {error}.") from error
        except RecursionError:
            end = 0
        if not end or is_too_deep(value):
            raise InputError(f"{path}, line {line}: this is nested over {DEEPEST} levels deep.")
        if position == 0 and format_of(path) == ".json" and not text[end:].strip():
            value = _unwrapped(value)
        if isinstance(value, list) and not _is_chat(value):
            for number, item in enumerate(value, 1):
                yield _json_row(f"{path}, item {number} of the list on line {line}", item)
        else:
            yield _json_row(f"{path}, line {line}", value)
        line += text.count("\n", start, end)
        position = end


def _unwrapped(document: Any) -> Any:
    """The rows of {"data": [rows]}, and any other document as it is."""
    values = document.values() if isinstance(document, dict) else ()
    lists = [v for v in values if isinstance(v, list) and v and isinstance(v[0], dict)]
    return lists[0] if len(lists) == 1 and not _is_chat(lists[0]) else document


def _is_chat(values: list[Any]) -> bool:
    keys = set(values[0]) if values and isinstance(values[0], dict) else set()
    return {"role", "content"} <= keys or {"from", "value"} <= keys


def _json_row(place: str, value: Any) -> Row:
    if isinstance(value, str | list):
        return Row(place, {"prompt": value})
    if not isinstance(value, dict):
        raise InputError(f"{place}: a row must be an object or a prompt; this is {value}.")
    return Row(place, value)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = dict(pairs)
    if len(fields) < len(pairs):
        raise ValueError(f"the key {_repeated([key for key, _ in pairs])!r} is there twice")
    return fields


def _repeated(names: list[str]) -> str | None:
    return next((name for name, count in Counter(names).items() if name and count > 1), None)


def _delimited(path: Path, text: str, known: Collection[str]) -> Iterator[Row]:
    if not text.strip():
        return
    csv.field_size_limit(max(csv.field_size_limit(), min(len(text), 2**31 - 1)))
    delimiter, header_line, header = _find_header(path, text, known)
    if twice := _repeated([plain_name(name) for name in header]):
        raise InputError(f"{path}, line {header_line}: two columns are named {twice!r}.")
    *above, body = text.split("\n", header_line - 1)
    if "".join(above).strip(delimiter + " \t"):
        notice(f"{path}: the header is on line {header_line}, and what is above it is not data.")
    width = max(number for number, name in enumerate(header, 1) if name)
    for line, cells in islice(_records(path, body, delimiter, header_line), 1, None):
        place = f"{path}, line {line}"
        if len(cells) < width or any(cell.strip() for cell in cells[width:]):
            raise InputError(
                f"{place}: {len(cells)} fields, where the header has {width}. Text that holds "
                f"{delimiter!r} or a line break must be in double quotes."
            )
        if [cell.strip(" \ufeff") for cell in cells] == header:
            raise InputError(f"{place}: the header again. Remove it.")
        yield Row(place, {name: cell for name, cell in zip(header, cells, strict=False) if name})


def _records(path: Path, text: str, delimiter: str, first: int) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, strict=True, skipinitialspace=True)
    line = first
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                yield line, cells
            line = first + reader.line_num
    except csv.Error as error:
        raise InputError(
            f"{path}, line {line}: a quoted field is not closed properly ({error}). Inside quotes, "
            "write a double quote twice."
        ) from error


def _find_header(path: Path, text: str, known: Collection[str]) -> tuple[str, int, list[str]]:
    """The delimiter and line that give the most known names, and of those the most names."""
    candidates, known = [], set(map(bare_name, known))
    for line, content in enumerate(text.split("\n", _HEADER_WITHIN)[:_HEADER_WITHIN], 1):
        for delimiter in "\t,;|" if format_of(path) == ".tsv" else ",;\t|":
            cells = next(csv.reader([content], delimiter=delimiter, skipinitialspace=True), [])
            names = [cell.strip() for cell in cells]
            recognised = sum(bare_name(name) in known for name in names)
            candidates.append(((recognised, len(names)), delimiter, line, names))
    (recognised, _), delimiter, line, names = max(candidates, key=lambda candidate: candidate[0])
    if not recognised:
        first = text.strip().partition("\n")[0][:100]
        raise InputError(
            f"{path}, line 1: no header with a column of prompts; the file begins {first!r}. Add a "
            "header such as question,answer, or name the column with data.prompt_column."
        )
    return delimiter, line, names
