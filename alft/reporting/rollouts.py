"""Files of existing samples: a row has `completions` or `answers`, and may have `gold` and a
target `distribution`.
"""

import json
from collections import defaultdict
from collections.abc import Mapping
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from alft import storage
from alft.answers import AnswerReader
from alft.answers.groups import Group, Target, Trace
from alft.answers.reader import COMPARED_BY
from alft.configs.data_settings import Source
from alft.data.columns.layout import PROMPT_NAMES
from alft.data.columns.samples import sample_labels
from alft.data.formats.files import Row, plain_name, read_rows
from alft.data.targets import read_target
from alft.errors import InputError, faults_in, notice, warn

FORMAT_VERSION = 1
LEAST_SHOWN = 0.1


def read_rollouts(
    path: Path,
    reader: AnswerReader,
    encoding: str | None = None,
    fewest: int = 0,
    as_saved: bool = False,
) -> list[Group]:
    """Rows with under `fewest` distinct spellings are skipped, which saves parsing them.

    With `as_saved`, a row that alft wrote keeps its answers, and how far they agree.
    """
    if path.suffix.lower() in (".csv", ".tsv"):
        raise InputError(f"{path}: samples come as JSONL, JSON or Parquet, which can hold lists.")
    groups = (_group(row, reader, fewest, as_saved) for row in read_rows(path, encoding=encoding))
    return [group for group in groups if group is not None]


def read_labelled(
    path: Path, reader: AnswerReader, source: Source, as_saved: bool = False
) -> tuple[list[Group], list[str]]:
    """The groups, with their labels under whatever name, and the columns that held those."""
    groups = read_rollouts(path, reader, source.encoding, as_saved=as_saved)
    columns, labels = sample_labels(path, source)
    for group, label in zip(groups, labels, strict=True):
        reader.set_label(group, label)
    return _pooled(groups, reader), columns


def _pooled(groups: list[Group], reader: AnswerReader) -> list[Group]:
    """Rows with one prompt and label are one group, unless they are of different training steps.

    Where a prompt's label varies, each row of several samples is an observation by itself.
    """
    asked = {(repr(group.prompt), group.label) for group in groups if group.prompt is not None}
    labels_vary = len(asked) > len(dict(asked))
    pools: dict[str | int, list[Group]] = defaultdict(list)
    for place, group in enumerate(groups):
        stands_alone = group.prompt is None or "step" in group.row or group.row.get("agreement")
        stands_alone = stands_alone or (labels_vary and len(group.traces) > 1)
        name = place if stands_alone else repr((group.prompt, group.label, group.target))
        pools[name].append(group)
    for first, *others in pools.values():
        if others:
            first.traces += [trace for group in others for trace in group.traces]
            first.agreement = None
            reader.part_by_unit(first)
    if len(pools) < len(groups):
        notice(f"Prompts repeat, so the {len(groups)} rows are pooled into {len(pools)} prompts.")
    return [first for first, *_ in pools.values()]


def saved_settings(path: Path, encoding: str | None) -> dict[str, Any]:
    """How the answers in a file were compared, if alft wrote it and said so."""
    first = next(iter(read_rows(path, encoding=encoding)), None)
    saved = first.fields.get("compared_by") if first else None
    return (
        {name: saved[name] for name in COMPARED_BY if name in saved}
        if isinstance(saved, dict)
        else {}
    )


def read_targets(path: Path, reader: AnswerReader) -> list[Target]:
    """Each row's `distribution`, or none if the file has no such column."""
    rows = read_rows(path, ["distribution"])
    if not any("distribution" in map(plain_name, row.fields) for row in rows):
        return []
    return [_target(row, reader) for row in rows]


def write_rollouts(
    path: Path, groups: list[Group], answers: Mapping[str, Any] | None = None
) -> None:
    """`answers` are the settings that the groups were read with."""
    head: dict[str, Any] = {"format_version": FORMAT_VERSION}
    head |= {"compared_by": {name: answers[name] for name in COMPARED_BY}} if answers else {}
    rows = (head | group.as_row() for group in groups)
    storage.write_text(path, "".join(json.dumps(row) + "\n" for row in rows))


def counted_with(row: Mapping[str, Any]) -> list[list[tuple[str, float]]]:
    """For each trace of a saved group, the other answers that agree with its own, nearest first."""
    answers, found = row["answers"], []
    for own, agreements in zip(answers, row.get("agreement") or [[]] * len(answers), strict=True):
        others = dict(zip(answers, agreements, strict=False)).items()
        shown = [(other, z) for other, z in others if other != own and z >= LEAST_SHOWN]
        found.append(sorted(shown, key=lambda pair: -pair[1]))
    return found


def _group(row: Row, reader: AnswerReader, fewest: int, as_saved: bool) -> Group | None:
    fields = {plain_name(name): value for name, value in row.fields.items()}
    column = "completions" if fields.get("completions") is not None else "answers"
    samples = fields.get(column)
    single = fields.get("completion", fields.get("response"))
    if samples is None and isinstance(single, str):
        column, samples = "completions", [single]
    if not isinstance(samples, list) or not samples or not all(map(_is_value, samples)):
        raise InputError(f"{row.place}: needs `completions` or `answers`, as a list of texts.")
    cut_off = fields.get("cut_off") or [None] * len(samples)
    if not isinstance(cut_off, list) or len(cut_off) != len(samples):
        raise InputError(f"{row.place}: `cut_off` must have one entry for each sample.")
    label = fields.get("accepted") or fields.get("gold")
    if not (_is_value(label) or isinstance(label, list)):
        raise InputError(f"{row.place}: `gold` must be one value; it is {label!r:.60}.")

    if len(set(samples) - {"", None}) < fewest:
        return None
    if (version := fields.get("format_version", 1)) not in range(FORMAT_VERSION + 1):
        raise InputError(f"{row.place} has format version {version}. Upgrade alft.")
    is_ours = fields.keys() >= {"counts", "advantages"}
    texts = ["" if sample is None else str(sample) for sample in samples]
    own, as_saved = dict(row.fields), as_saved and is_ours
    if is_ours:  # As the run's own row had them.
        own |= {"answer": label, **(fields.get("columns") or {})}
    if as_saved:
        if len(saved := fields.get("answers") or ()) != len(texts):
            raise InputError(f"{row.place}: `answers` must have one entry for each sample.")
        traces = [
            reader.keyed(t, answer or None, None) for t, answer in zip(texts, saved, strict=True)
        ]
    elif column == "completions":
        traces = reader.traces(texts, [not cut for cut in cut_off], [own] * len(texts))
    else:
        traces = [reader.keyed(text, text or None, None) for text in texts]
    for trace, was_cut in zip(traces, cut_off, strict=True):
        trace.cut_off = was_cut
    prompt = next(filter(None, map(fields.get, chain.from_iterable(PROMPT_NAMES))), None)
    reader.set_label(group := Group(prompt, traces, row=own), label)
    if as_saved and fields.get("agreement"):
        group.agreement = np.array(fields["agreement"], dtype=float)
        group.top_answer_share = fields.get("top_answer_share")
    if is_ours and fields.get("correct"):
        _take_verdicts(row, traces)
    if fields.get("distribution") is not None:
        # Files of other tools may use the name for something else, and their samples still count.
        try:
            group.target = _target(row, reader)
        except InputError as error:
            warn(f"{error} That row is measured without a target.")
    elif not as_saved:
        reader.part_by_unit(group)
    return group


def _take_verdicts(row: Row, traces: list[Trace]) -> None:
    """Those that a checker gave when the samples were saved."""
    verdicts = dict(zip(row.fields["answers"], row.fields["correct"], strict=True))
    for trace in traces:
        if trace.key and trace.answer not in verdicts:
            raise InputError(
                f"{row.place}: the checker never saw the answer {trace.answer!r:.60}. Read these "
                "samples with the answers.* settings that they were saved with."
            )
        trace.correct = bool(trace.key and verdicts[trace.answer])


def _target(row: Row, reader: AnswerReader) -> Target:
    cells = (value for name, value in row.fields.items() if plain_name(name) == "distribution")
    with faults_in(row.place):
        return read_target(next(cells, None), reader)


def _is_value(value: Any) -> bool:
    return value is None or isinstance(value, str | int | float)
