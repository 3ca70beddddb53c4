"""data.reading=1: the first release's rules, for the runs that began with them.

They miss labels and parts of questions. But a run must go on with the prompts that it began with,
and be evaluated on those that it held out, so nothing here may be corrected.
"""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from alft.compat.first_labels import first_answer
from alft.compat.second_reading import SecondReader
from alft.data.chats import Prompt
from alft.data.columns.layout import Layout
from alft.data.columns.reading import each
from alft.data.columns.table import Table
from alft.data.examples import Example
from alft.data.formats.files import Row, format_of, plain_name, read_rows
from alft.errors import InputError

_PROMPTS = (
    ("prompt", "question", "problem", "messages"),
    ("input", "query", "instruction", "text", "conversation", "prompts", "questions", "problems"),
)
_LABELS = (
    ("answer", "final_answer", "gold", "gold_answer", "ground_truth", "correct_answer"),
    ("label", "target", "reference", "expected", "expected_answer", "answers"),
    ("solution", "output", "response"),
)
_KNOWN = frozenset(name for names in (*_PROMPTS, *_LABELS) for name in names)


class FirstReader(SecondReader):
    corrected = False

    def rows(self, path: Path) -> list[Row]:
        named = filter(None, (self.source.prompt_column, self.source.label_column))
        return read_rows(path, {*_KNOWN, *named}, self.source.encoding or _guessed_encoding(path))

    def _layout(self, table: Table, others: dict[str, str]) -> Layout:
        def column(setting: str, usual: Sequence[Sequence[str]], taken: Sequence[str]) -> list[str]:
            if named := getattr(self.source, setting, None):
                return [table.named(setting, named)]
            free = [name for name in table.columns if name not in taken]
            return [name for names in usual for name in free if plain_name(name) in names][:1]

        if not (prompt := column("prompt_column", _PROMPTS, ())):
            raise InputError(f"{table.rows[0].place}: no prompts. Set data.prompt_column.")
        read = [others[name] for name in self.readers if name in others]
        label = column("label_column", _LABELS, read)
        solution = column("", [("solution",)], ()) or label
        return Layout(prompt, label=label, solution=solution, others=others)

    def _examples(self, table: Table, layout: Layout) -> list[Example]:
        examples = [
            Example(question, label and first_answer(label), solution)
            for question, label, solution in zip(
                each(table, layout.prompt, _prompt),
                each(table, layout.label, _label),
                each(table, layout.solution, _label),
                strict=True,
            )
        ]
        self._add_others(table, layout, examples, [[]] * len(examples))
        return examples


def _prompt(cell: Any) -> Prompt:
    with suppress(ValueError, TypeError, KeyError):
        if isinstance(cell, str) and not (cell.lstrip().startswith("[") and '"role"' in cell):
            return cell
        messages = json.loads(cell) if isinstance(cell, str) else cell
        return [{"role": m["role"], "content": m["content"]} for m in messages]
    raise InputError(f"{cell!r:.60} is not a prompt under data.reading=1.")


def _label(cell: Any) -> str | None:
    if isinstance(cell, list) and len(cell) == 1:
        (cell,) = cell
    if isinstance(cell, list | dict | bytes):
        raise InputError(f"{cell!r:.60} is not a label under data.reading=1.")
    return None if cell is None or cell != cell else str(cell).strip() or None


def _guessed_encoding(path: Path) -> str | None:
    """Windows-1252 for all that could be read as such, a few words of GBK included."""
    if format_of(path) == ".parquet" or not path.is_file():
        return None
    raw = path.read_bytes()
    is_wide = b"\0" in raw[:8] or raw.startswith((b"\xff\xfe", b"\xfe\xff"))
    is_utf8 = raw.isascii() or not raw.decode("utf-8", "ignore").isascii()
    return None if is_wide or is_utf8 or re.search(rb"[\xc0-\xff]{4}", raw) else "cp1252"
