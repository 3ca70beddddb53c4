"""Metrics of the held-out prompts: of all together, and as NAME/metric of each named set."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from alft.answers.groups import Group
from alft.configs.data_settings import SET_COLUMN
from alft.data.chats import last_question
from alft.referee.metrics import prompt_metrics, summarise
from alft.referee.rounds import digest


def named_sets(groups: Sequence[Group]) -> dict[str, list[Group]]:
    sets: dict[str, list[Group]] = {}
    for group in groups:
        if (name := group.row.get(SET_COLUMN)) is not None:
            sets.setdefault(name, []).append(group)
    return sets


def held_out_metrics(groups: Sequence[Group]) -> dict[str, float]:
    return summarise(groups, intervals=True) | {
        f"{name}/{metric}": value
        for name, members in named_sets(groups).items()
        for metric, value in summarise(members, intervals=True).items()
    }


def by_name(groups: Sequence[Group]) -> dict[str, Group]:
    """In an order and under names that any run with the same questions and labels shares."""
    named: dict[str, Group] = {}
    repeats: Counter[str] = Counter()
    for group in groups:
        name = digest([last_question(group.prompt), group.label])[:8]
        named[f"{name}-{repeats[name]}" if repeats[name] else name] = group
        repeats[name] += 1
    return dict(sorted(named.items()))


def metrics_by_prompt(groups: dict[str, Group]) -> dict[str, list[float | None]]:
    rows = prompt_metrics(list(groups.values()))
    return {
        name: [round(row[name], 4) if name in row else None for row in rows]
        for name in sorted(set().union(*rows))
    }


def of_set(metrics: dict[str, Any], name: str) -> dict[str, Any]:
    """One set's metrics, under their plain names."""
    prefix = f"{name}/"
    return {key.removeprefix(prefix): v for key, v in metrics.items() if key.startswith(prefix)}
