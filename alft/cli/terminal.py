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


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False)
    for column, name in enumerate(header):
        table.add_column(Text(harmless(name)), justify="right" if column else "left")
    for row in rows:
        cells = (f"{c:.4g}" if isinstance(c, float) else "" if c is None else str(c) for c in row)
        table.add_row(*(Text(harmless(cell)) for cell in cells))
    # Wide enough that no figure is ever cut short. The table takes only what it needs.
    Console(width=10_000).print(table)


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
