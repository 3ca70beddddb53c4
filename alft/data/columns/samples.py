"""The labels in a file of samples, found as they are in any other file."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from alft.configs.data_settings import Source
from alft.data.columns.layout import label_columns, option_columns
from alft.data.columns.reading import SheetReader
from alft.data.columns.table import Table
from alft.data.formats.files import read_rows
from alft.errors import notice


def have_options(path: Path, source: Source) -> bool:
    table = Table(read_rows(path, encoding=source.encoding), source.ignore_columns)
    return bool(option_columns(table, source))


def sample_labels(path: Path, source: Source) -> tuple[list[str], Sequence[Any]]:
    """The columns that hold labels, and each row's label."""
    table = Table(read_rows(path, encoding=source.encoding), source.ignore_columns)
    is_ours = table.among(["format_version"]) or len(table.among(["counts", "advantages"])) == 2
    if is_ours and not source.label_column:  # alft wrote it.
        return ["gold"], [
            row.fields.get("accepted") or row.fields.get("gold") for row in table.rows
        ]
    options = option_columns(table, source)
    if source.label_column:
        columns = [table.named("label_column", source.label_column)]
    else:
        # Here `response` and the like are a model's words, and `answers` are read from them.
        sampled = table.among(["answers", "response", "output", "completion", "solutions"])
        gold = list(filter(table.is_filled, table.among(["gold"])))
        columns = gold or label_columns(table, [*sampled, *options], options)
    if not columns:
        others = ", ".join(map(repr, table.columns))
        notice(f"{path} has no labels. If one of {others} holds them, set data.label_column.")
    reader = SheetReader(source)
    return columns, reader.labels(table, columns, reader.choices(table, options))
