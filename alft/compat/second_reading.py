"""data.reading=2: the second release's rules, for the runs that began with them.

A run must go on with the prompts that it began with, so this undoes each later correction.
"""

from typing import Any

from alft.data.chats import Prompt
from alft.data.columns.layout import Layout
from alft.data.columns.reading import Choices, SheetReader
from alft.data.columns.table import Table
from alft.data.paraphrases import as_listed


class SecondReader(SheetReader):
    def _questions(self, table: Table, layout: Layout, choices: Choices) -> list[Prompt]:
        return [
            q if isinstance(q, str) else [{"role": m["role"], "content": m["content"]} for m in q]
            for q in super()._questions(table, layout, choices)
        ]

    def _paraphrases(self, cell: Any, parts: dict[str, str], layout: Layout) -> list[Prompt]:
        return as_listed(cell)
