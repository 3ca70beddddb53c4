"""The report: one HTML file that needs no network and runs no script."""

import base64
import io
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from alft.errors import harmless
from alft.referee.metrics import SHOWN
from alft.reporting import naming, plotting
from alft.reporting.advice import WITH_LABELS
from alft.reporting.comparison import Variant
from alft.reporting.differences import Comparison
from alft.reporting.reliability import reliability
from alft.reporting.rollouts import counted_with
from alft.reporting.target_plots import target_bars
from alft.reporting.trade_off import axis_of, colours_of, trade_off

METRICS = {name: shown.label for name, shown in SHOWN.items() if shown.drawn}


def render(title: str, comparison: Comparison, faults: list[str], across: str | None) -> str:
    runs, variants = comparison.runs, comparison.variants
    figures = {
        "trade_off": trade_off(comparison.drawn, across) if comparison.labels else None,
        "reliability": reliability(variants, across),
        "bars": target_bars(variants),
        "curves": _curves(variants, across),
    }
    # Escaping is what keeps a model's or a user's text from becoming markup.
    templates = Environment(
        loader=PackageLoader("alft.reporting", "."), autoescape=True, undefined=StrictUndefined
    )
    templates.filters["spoken"] = _spoken
    templates.filters["counted_with"] = counted_with
    page = templates.get_template("report.html.jinja").render(
        title=title,
        runs=runs,
        collapsed=sum(bool(run.summary and run.summary["collapse"]) for run in runs),
        comparison=comparison,
        pictures={name: figure and _picture(figure) for name, figure in figures.items()},
        caution=WITH_LABELS * any(v.forecast.uses_labels for v in comparison.drawn if v.forecast),
        faults=faults,
        zip=zip,
        filled=naming.filled_columns,
    )
    return harmless(page)


def _curves(variants: list[Variant], across: str | None) -> Figure | None:
    """A row for each metric that moves, and a column for each value of the axis's setting."""
    runs = [run for variant in variants for run in variant.runs]
    metrics = [m for m in METRICS if len({v for run in runs for v in run.curve(m).values()}) > 1]
    if "target_distance" in metrics:  # Entropy and a common answer are the target's own affair.
        metrics = [m for m in metrics if m not in ("answer_entropy", "top_answer_share")]
    if not metrics:
        return None
    key = axis_of(variants, across)
    values = sorted({variant.settings.get(key or "", "") for variant in variants}, key=naming.order)
    if len(values) > 1:
        shared: dict[str, Any] = {"sharex": True, "sharey": "row"}
        figure, grid = plotting.panels(len(metrics), len(values), (3.3, 2.2), **shared)
    else:
        figure, grid = plotting.panels(1, len(metrics), (3.7, 2.8))
        grid = grid.T
    colours = colours_of(variants, key)
    for metric, row in zip(metrics, grid, strict=True):
        row[0].set_ylabel(METRICS[metric])
        for value, axes in zip(values, row, strict=True):
            if key and value and metric == metrics[0]:
                axes.set_title(plotting.literal(naming.in_words(key, value)))
            if metric == metrics[-1] or len(values) == 1:
                axes.set_xlabel("step")
            for variant in variants:
                if variant.settings.get(key or "", "") == value:
                    name = variant.name_without(key)
                    _band(axes, [run.curve(metric) for run in variant.runs], name, colours[name])
    plotting.shared_legend(figure)
    return figure


def _band(axes: Any, curves: list[dict[int, float]], name: str, colour: str) -> None:
    steps = sorted({step for curve in curves for step in curve})
    if steps:
        values = np.array([[curve.get(step, np.nan) for step in steps] for curve in curves])
        marker = "." if len(steps) < 30 else None
        axes.plot(
            steps, np.nanmean(values, 0), color=colour, marker=marker, label=plotting.literal(name)
        )
        axes.fill_between(
            steps, np.nanmin(values, 0), np.nanmax(values, 0), color=colour, alpha=0.15, linewidth=0
        )


def _picture(figure: Figure) -> str:
    drawn = io.BytesIO()
    figure.savefig(drawn, format="svg", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(drawn.getvalue()).decode()}"


def _spoken(text: Any, limit: int = 1200) -> str:
    """A prompt or a completion, with the middle left out of a long one."""
    if isinstance(text, list):
        text = "\n".join(f"{message['role']}: {message['content']}" for message in text)
    text = str(text)
    return text if len(text) <= limit else f"{text[: limit // 2]}\n[…]\n{text[-limit // 2 :]}"
