"""Draw what training gains against what that costs, with forecasts as lines and runs as points."""

from collections import defaultdict
from collections.abc import Sequence
from statistics import mean
from typing import Any

from matplotlib.figure import Figure

from alft.errors import InputError, suggest
from alft.referee.metrics import metric_labels
from alft.reporting import naming, plotting
from alft.reporting.comparison import Row, Variant


def axis_of(variants: Sequence[Variant], asked: str | None) -> str | None:
    """The swept setting that goes along an axis. By default K, or else the first number."""
    keys = dict.fromkeys(key for variant in variants for key in variant.settings)
    if asked is not None and asked not in keys:
        raise InputError(f"--x {asked} is no setting in which these differ. {suggest(asked, keys)}")
    numbers = (
        k
        for k in keys
        if not any(naming.order((v.words.get(k) and v.settings[k]) or "")[0] for v in variants)
    )
    return asked or ("K" if "K" in keys else next(numbers, None))


def colours_of(variants: Sequence[Variant], key: str | None) -> dict[str, str]:
    """By the name of each curve: the variants that differ only in the setting on the axis."""
    names = dict.fromkeys(variant.name_without(key) for variant in variants)
    return {name: plotting.colour(number) for number, name in enumerate(names)}


def gain_and_cost(metrics: Row) -> list[str]:
    """The one or two metrics by which to choose among runs that have these."""
    passes = [name for name in metric_labels(metrics) if name.startswith("pass_at_")]
    choices = (
        ["target_distance"],
        ["accuracy", "distinct_right_answers"],
        ["accuracy", *passes],
        ["answer_entropy"],
    )
    return next((own for own in choices if metrics.keys() >= set(own)), ["no_answer_rate"])


def trade_off(variants: Sequence[Variant], across: str | None = None) -> Figure:
    """The gain against the cost, and each of the two against the swept setting `across`."""
    key = axis_of(variants, across)
    ends = [run.summary["after"] for v in variants for run in v.finished if run.summary]
    forecasts = [variant.forecast.after for variant in variants if variant.forecast]
    known: Row = max(ends or forecasts, key=len, default={})
    metrics, labels = gain_and_cost(known), metric_labels(known)
    panels: list[tuple[str | None, str]] = [(metrics[1], metrics[0])] if metrics[1:] else []
    panels += [(None, metric) for metric in metrics] if key or not panels else []
    figure, (row,) = plotting.panels(1, len(panels), (3.9, 3.5) if panels[1:] else (6.0, 3.8))

    values = sorted({v.settings.get(key or "", "") for v in variants}, key=naming.order)
    curves: dict[str, list[Variant]] = defaultdict(list)
    for variant in sorted(variants, key=lambda v: values.index(v.settings.get(key or "", ""))):
        curves[variant.name_without(key)].append(variant)
    colours = colours_of(variants, key)
    for axes, (x, y) in zip(row, panels, strict=True):
        for name, members in curves.items():
            places = [values.index(v.settings.get(key or "", "")) for v in members]
            _draw_curve(axes, members, places, x, y, colours[name])
        _draw_starts(axes, variants, x, y)
        axes.set(
            ylabel=labels[y], xlabel=labels[x] if x else plotting.literal(naming.noun(key or ""))
        )
        if x is None:
            ticks = [plotting.literal(value.removesuffix(".0")) for value in values]
            axes.set_xticks(range(len(values)), ticks)
    _draw_legend(row[0], colours, has_runs=bool(ends), variants=variants)
    plotting.shared_legend(figure)
    return figure


def _draw_curve(
    axes: Any, members: list[Variant], places: list[int], x: str | None, y: str, colour: str
) -> None:
    """With no metric `x`, each variant stands at its place along the axis."""
    line, points = [], []
    for variant, place in zip(members, places, strict=True):
        if variant.forecast:
            line.append(
                (variant.forecast.after.get(x) if x else place, variant.forecast.after.get(y))
            )
        points += [(run.final(x) if x else place, run.final(y)) for run in variant.finished]
    for own, style in (
        (line, {"marker": "."}),
        (points, {"marker": "o", "linestyle": "", "mfc": "none"}),
    ):
        if drawn := [point for point in own if None not in point]:
            axes.plot(*zip(*drawn, strict=True), color=colour, **style)


def _draw_starts(axes: Any, variants: Sequence[Variant], x: str | None, y: str) -> None:
    """One mark for each untrained model: by the runs' evaluations, or else by the samples."""
    by_model: dict[str, list[Row]] = defaultdict(list)
    for variant in variants:
        name = repr(
            [own for key, own in variant.settings.items() if key.startswith(("model.", "data."))]
        )
        by_model[name] += [r.summary["before"] for r in variant.runs if r.summary]
        if variant.forecast and not any(v.runs for v in variants):
            by_model[name].append(variant.forecast.before)
    for rows in by_model.values():
        if not (rows := [row for row in rows if None not in (row.get(x or y), row.get(y))]):
            continue
        height = mean(row[y] for row in rows)
        if x:
            axes.plot(mean(row[x] for row in rows), height, "k+", markersize=11)
        else:
            axes.axhline(height, color="black", linestyle=":", linewidth=1)


def _draw_legend(
    axes: Any, colours: dict[str, str], has_runs: bool, variants: Sequence[Variant]
) -> None:
    for name, colour in colours.items() if len(colours) > 1 else ():
        axes.plot([], [], color=colour, linewidth=6, label=plotting.literal(name))
    grey = "grey" if len(colours) > 1 else plotting.colour(0)
    if any(variant.forecast for variant in variants):
        axes.plot([], [], ".-", color=grey, label="forecast")
    if has_runs:
        axes.plot([], [], "o", color=grey, mfc="none", label="run")
    axes.plot([], [], "k+:", markersize=11, linewidth=1, label="untrained")
