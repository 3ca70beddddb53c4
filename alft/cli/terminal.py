"""What the commands print: tables and one-line warnings."""

import io
import logging
import os
import re
import sys
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from alft import processes
from alft.errors import AlftWarning, harmless

WIDTH = 100
_GAP = 3


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]], fit: bool = False) -> None:
    """With `fit`, headings wrap, and columns past `WIDTH` go into further tables below."""
    cells = [[harmless(_as_text(cell)) for cell in row] for row in rows]
    columns = [[harmless(name), *own] for name, *own in zip(header, *cells, strict=True)]
    widths = [max(map(len, [*own[1:], *own[0].split(), ""])) for own in columns]
    widths[0] = min(max(widths[0], len(columns[0][0])), WIDTH // 2)
    parts = [[0]]
    for place in range(1, len(columns)):
        if fit and sum(widths[n] + _GAP for n in (*parts[-1], place)) > WIDTH:
            parts.append([0])
        parts[-1].append(place)
    for number, part in enumerate(parts):
        table = Table(box=box.SIMPLE_HEAD, show_edge=False)
        spare = (WIDTH - sum(widths[n] + _GAP for n in part)) // len(part)
        for n in part:
            width = max(widths[n], min(widths[n] + spare, len(columns[n][0])))
            options: dict[str, Any] = {"width": width, "overflow": "fold"} if fit else {}
            table.add_column(Text(columns[n][0]), justify="right" if n else "left", **options)
        for row in cells:
            table.add_row(*(Text(row[n]) for n in part))
        print(end="\n" * bool(number))
        # Wide enough that no figure is ever cut short. The table takes only what it needs.
        Console(width=10_000).print(table)


def _as_text(cell: Any) -> str:
    return f"{cell:.4g}" if isinstance(cell, float) else "" if cell is None else str(cell)


def set_up() -> None:
    """Call before Transformers is imported. Each variable yields to the user's own value."""
    os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")
    os.environ.setdefault("TRANSFORMERS_VERBOSITY", "error")
    os.environ.setdefault("TOKENIZERS_PARALLELISM", "false")
    if isinstance(sys.stdout, io.TextIOWrapper):  # Not every code page has ± or a minus sign.
        sys.stdout.reconfigure(errors="replace")
    if not processes.is_main():
        logging.getLogger("alft").setLevel(logging.ERROR)
        warnings.simplefilter("ignore", AlftWarning)
    # PEFT corrects this by itself for GPT-2.
    warnings.filterwarnings("ignore", "fan_in_fan_out is set to False")
    show_others = warnings.showwarning

    def show(message: Any, category: type[Warning], *where: Any, **options: Any) -> None:
        if issubclass(category, AlftWarning):
            print(harmless(f"Warning: {message}"), file=sys.stderr)
        else:
            show_others(message, category, *where, **options)

    warnings.showwarning = show


def split_list(text: str) -> list[str]:
    """Split at the commas that are not inside square brackets."""
    return [item.strip() for item in re.split(r",(?![^\[]*\])", text)]
