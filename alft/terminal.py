"""How commands speak: tables, bars, one-line warnings, and errors without a traceback."""

import io
import logging
import os
import re
import sys
import warnings
from collections.abc import Collection, Iterable, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text
from tqdm.auto import tqdm

from alft.errors import AlftWarning

# Those of C0 and C1, those that reorder or break a line, and halves of surrogate pairs.
_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
HEADLINE = {
    "target_distance": "Distance from target",
    "target_distance_floor": "  a perfect model's",
    "off_target_rate": "Off target",
    "accuracy": "Sampled accuracy",
    "distinct_right_answers": "Different right answers",
    "greedy_accuracy": "Greedy accuracy",
    "wording_agreement": "Wordings that agree",
    "majority_accuracy": "Majority accuracy",
    "majority_gap": "Majority − sampled",
    "answer_entropy": "Answer entropy",
    "top_answer_share": "Top answer's share",
    "no_answer_rate": "No answer",
}


def labels(metrics: Collection[str], every_pass: bool = False) -> dict[str, str]:
    """`HEADLINE`, with pass@k after the accuracies: for the largest k, or for every k above 1."""
    found = (re.fullmatch(r"pass_at_(\d+)", name) for name in metrics)
    sizes = sorted({int(match[1]) for match in found if match} - {1})
    passes = [(f"pass_at_{k}", f"pass@{k}") for k in (sizes if every_pass else sizes[-1:])]
    rewards = [(n, n.replace("reward_", "Reward: ", 1)) for n in metrics if _is_reward(n)]
    place, items = list(HEADLINE).index("answer_entropy"), list(HEADLINE.items())
    return dict(items[:place] + passes + items[place:] + rewards)


def _is_reward(metric: str) -> bool:
    return metric.startswith("reward_") and not metric.endswith(("_low", "_high"))


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False)
    for column, name in enumerate(header):
        table.add_column(Text(harmless(name)), justify="right" if column else "left")
    for row in rows:
        cells = (f"{c:.4g}" if isinstance(c, float) else "" if c is None else str(c) for c in row)
        table.add_row(*(Text(harmless(cell)) for cell in cells))
    # Wide enough that no figure is ever cut short. The table takes only what it needs.
    Console(width=10_000).print(table)


def progress_bar(title: str, total: int, leave: bool = True, **options: Any) -> "tqdm[Any]":
    """A log file keeps every redrawing, so there a bar draws seldom, and a brief one never."""
    if not sys.stderr.isatty():
        options |= {"mininterval": 10, "delay": 0 if leave else 10}
    return tqdm(desc=title, total=total, leave=leave, dynamic_ncols=True, **options)


def with_interval(metrics: dict[str, Any], name: str, prompts: int) -> str:
    if metrics.get(name) is None:
        return ""
    if prompts == 1 or name.endswith("_floor"):  # The interval is over prompts.
        return f"{metrics[name]:.3f}"
    return f"{metrics[name]:.3f} [{metrics[f'{name}_low']:.3f}, {metrics[f'{name}_high']:.3f}]"


def change_rows(before: dict[str, Any], after: dict[str, Any], prompts: int) -> list[list[str]]:
    return [
        [label, *(with_interval(when, name, prompts) for when in (before, after))]
        for name, label in labels(after).items()
        if name in after
    ]


def set_up() -> None:
    """Call before Transformers is imported. Each variable yields to the user's own value."""
    os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")
    os.environ.setdefault("TRANSFORMERS_VERBOSITY", "error")
    os.environ.setdefault("TOKENIZERS_PARALLELISM", "false")
    if isinstance(sys.stdout, io.TextIOWrapper):  # Not every code page has λ or a minus sign.
        sys.stdout.reconfigure(errors="replace")
    if os.environ.get("RANK", "0") != "0":
        logging.getLogger("alft").setLevel(logging.ERROR)
        warnings.simplefilter("ignore", AlftWarning)
    logging.getLogger("alft").addFilter(_without_controls)
    # PEFT corrects this by itself for GPT-2.
    warnings.filterwarnings("ignore", "fan_in_fan_out is set to False")
    show_others = warnings.showwarning

    def show(message: Any, category: type[Warning], *where: Any, **options: Any) -> None:
        if issubclass(category, AlftWarning):
            print(harmless(f"Warning: {message}"), file=sys.stderr)
        else:
            show_others(message, category, *where, **options)

    warnings.showwarning = show


def _without_controls(record: logging.LogRecord) -> bool:
    record.msg = harmless(str(record.msg))
    return True


def harmless(text: str, keep: str = "\n\t") -> str:
    """With control characters spelt out, so that a model's text cannot steer the terminal."""
    return _CONTROLS.sub(lambda c: c[0] if c[0] in keep else ascii(c[0])[1:-1], text)


def split_list(text: str) -> list[str]:
    """Split at the commas that are not inside square brackets."""
    return [item.strip() for item in re.split(r",(?![^\[]*\])", text)]
