"""data.reading=2: the second release's rules, for the runs that began with them.

A run must go on with the prompts that it began with, so this undoes each later correction.
"""

import re
from collections.abc import Sequence
from typing import Any

from alft.data.chats import Prompt
from alft.data.columns.layout import SCORES, Layout, find_layout, is_past_j
from alft.data.columns.options import Option, read_options
from alft.data.columns.reading import Choices, SheetReader
from alft.data.columns.table import Table, unpacked
from alft.data.columns.targets import TargetColumn
from alft.data.formats.files import Row
from alft.data.paraphrases import as_listed

_NEXT_KEY = re.compile(r"(?:^|[\s,;])\s*(?=\(?[A-Ja-j] ?[).:] ?\S)")


class SecondReader(SheetReader):
    @staticmethod
    def _options(cell: Any) -> list[Option]:
        if isinstance(text := unpacked(cell), str):
            cell = [part for part in _NEXT_KEY.split(text) if part.strip()]
        return read_options(cell)

    @staticmethod
    def _marked(cells: Sequence[Any], choices: Sequence[list[Option]]) -> None:
        return None

    def _aliases(self, table: Table, labels: list[str]) -> list[str]:
        return []

    def _target(self, column: TargetColumn, cell: Any, listed: list[Option]) -> Any:
        return column(cell, checked=False)

    def _without_totals(self, rows: list[Row]) -> list[Row]:
        return rows

    def _layout(self, table: Table, others: dict[str, str]) -> Layout:
        if table.among([SCORES]):
            table = Table(table.rows, [*self.source.ignore_columns, SCORES])
        layout = find_layout(table, self.source, others)
        if len(layout.options) > 1:
            layout.options = [column for column in layout.options if not is_past_j(column)]
        return layout

    def _questions(self, table: Table, layout: Layout, choices: Choices) -> list[Prompt]:
        return [
            q if isinstance(q, str) else [{"role": m["role"], "content": m["content"]} for m in q]
            for q in super()._questions(table, layout, choices)
        ]

    def _paraphrases(self, cell: Any, parts: dict[str, str], layout: Layout) -> list[Prompt]:
        return as_listed(cell)
