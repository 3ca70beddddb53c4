"""The report: one HTML file that needs no network and runs no script."""

import base64
import io
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from alft.errors import harmless
from alft.referee.metrics import SHOWN
from alft.reporting import plotting
from alft.reporting.comparison import Condition, conditions
from alft.reporting.differences import Comparison
from alft.reporting.rollouts import counted_with
from alft.reporting.target_plots import target_bars
from alft.reporting.trade_off import trade_off

METRICS = {name: shown.label for name, shown in SHOWN.items() if shown.drawn}


def render(title: str, comparison: Comparison, faults: list[str]) -> str:
    runs, figure = comparison.runs, trade_off(comparison)
    names = sorted({run.estimator for run in runs})
    colours = {name: plotting.colour(number) for number, name in enumerate(names)}
    sections = []
    for condition in conditions(runs):
        metrics = [m for m in METRICS if any(run.curve(m) for run in condition.runs)]
        if "target_distance" in metrics:  # Entropy and a common answer are the target's own affair.
            metrics = [m for m in metrics if m not in ("answer_entropy", "top_answer_share")]
        bars = target_bars(condition, colours)
        sections.append(
            {
                "condition": condition,
                "metrics": metrics,
                "curves": _picture(_curves(condition, metrics, colours)) if metrics else None,
                "bars": bars and _picture(bars),
            }
        )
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
        trade_off=figure and _picture(figure),
        faults=faults,
        sections=sections,
        labels=METRICS,
        zip=zip,
    )
    return harmless(page)


def _curves(condition: Condition, metrics: list[str], colours: dict[str, str]) -> Figure:
    """A row for each metric and a column for each K; with one K, the metrics side by side."""
    sizes = condition.sizes
    if len(sizes) > 1:
        figure, grid = plotting.panels(
            len(metrics), len(sizes), (3.7, 2.3), sharex=True, sharey="row"
        )
    else:
        figure, grid = plotting.panels(1, len(metrics), (3.7, 2.8))
        grid = grid.T
    for metric, row in zip(metrics, grid, strict=True):
        row[0].set_ylabel(METRICS[metric])
        for size, axes in zip(sizes, row, strict=True):
            if metric == metrics[0] or len(sizes) == 1:
                axes.set_title(f"K = {size}")
            if metric == metrics[-1] or len(sizes) == 1:
                axes.set_xlabel("step")
            if metric == "top_answer_share":
                axes.set_ylim(0, 1.02)
            if (floor := condition.start(f"{metric}_floor")) is not None:
                axes.axhline(floor, color="black", linestyle=":", label="a perfect model")
            for name in condition.estimators:
                _band(
                    axes,
                    [run.curve(metric) for run in condition.cells.get((name, size), [])],
                    name,
                    colours[name],
                )
    plotting.shared_legend(figure, columns=7)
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
