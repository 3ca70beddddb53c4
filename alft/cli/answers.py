"""Show how each prompt's samples are grouped, and which of them gave no answer.

alft answers runs/my-run                          its logged samples, with its own settings
alft answers samples.jsonl answers.kind=choice --first 20
"""

import argparse
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from alft.answers import Group, Trace
from alft.cli.inputs import add_settings, read_samples
from alft.errors import InputError, harmless
from alft.reporting.rollouts import counted_with

WIDTH = 80
"""Characters that are shown of a prompt, an answer or a trace."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help="a file of samples, or a run's folder")
    add_settings(parser)
    parser.add_argument("--first", type=int, metavar="N", help="show N prompts, and count them all")
    parser.add_argument("--whole", action="store_true", help="shorten no text")


def run(options: argparse.Namespace) -> None:
    if options.first is not None and options.first < 0:
        raise InputError(f"--first must be 0 or more; got {options.first}.")
    path = options.file / "samples.jsonl" if options.file.is_dir() else options.file
    groups, *_ = read_samples(path, options.overrides, options.config_dir)
    for number, group in enumerate(groups[: options.first], 1):
        print(*_lines(number, group, None if options.whole else WIDTH), sep="\n", end="\n\n")

    traces = [trace for group in groups for trace in group.traces]
    totals = {"Prompts": len(groups), "Traces": len(traces)}
    totals["No answer"] = sum(trace.key is None for trace in traces)
    if any(trace.as_text is not None for trace in traces):
        totals["Compared as text"] = sum(bool(trace.as_text) for trace in traces)
    print(" ".join(f"{name}: {total}." for name, total in totals.items()))


def _lines(number: int, group: Group, width: int | None) -> Iterator[str]:
    prompt = "" if group.prompt is None else f": {_shown(_question(group.prompt), width)}"
    yield f"Prompt {number}{prompt}"
    if group.label is not None:
        yield f"Label: {_shown(group.label, width)}"
    by_key: dict[str | None, list[Trace]] = defaultdict(list)
    for trace in group.traces:
        by_key[trace.key].append(trace)
    near = counted_with(group.as_row())
    for key, count in group.counts.most_common():
        spellings = Counter(trace.answer or "" for trace in by_key[key]).most_common()
        listed = "  |  ".join(
            _shown(spelling, width) + (f" ({n})" if len(spellings) > 1 else "")
            for spelling, n in spellings
        )
        notes = "  [label]" * group.is_right(by_key[key][0]) + "  [as text]" * bool(
            by_key[key][0].as_text
        )
        yield f"{count:5}  {listed}{notes}"
        for other, agreement in near[group.traces.index(by_key[key][0])]:
            yield f"         {agreement:.2f} with {_shown(other, width)}"
    if silent := len(by_key[None]):
        yield f"{silent:5}  no answer"
    for place, trace in enumerate(group.traces, 1):
        if trace.key is None:
            why = ", as text" if trace.as_text else ", cut off" if trace.cut_off else ""
            yield f"         trace {place}{why}: {_shown(trace.text, width) or '(empty)'}"


def _question(prompt: Any) -> str:
    """Of a chat, its last message."""
    is_chat = isinstance(prompt, list) and prompt and isinstance(prompt[-1], dict)
    return str(prompt[-1].get("content", prompt) if is_chat else prompt)


def _shown(text: str, width: int | None) -> str:
    """The end of a text, where its answer is, on one line and with no control code in effect."""
    text = text.strip()
    if width and len(text) > width:
        text = "…" + text[1 - width :]
    return harmless(text, keep="")
