"""A few prompts' targets, beside what the model answered before and after training."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from alft.reporting import plotting
from alft.reporting.comparison import Row, Variant

MOST_PROMPTS, MOST_ANSWERS = 4, 16


def target_bars(variants: list[Variant]) -> Figure | None:
    """A panel for each prompt. Bars are means over seeds, of the variants with the same targets."""
    runs = [run for variant in variants for run in variant.runs if run.targets]
    if not runs:
        return None

    def targets(row: Row) -> list[Any]:
        return [(prompt["prompt"], prompt["target"]) for prompt in row["prompts"]]

    shown = targets(runs[0].targets[0])
    first = [
        r.targets[0] for r in runs if r.targets[0]["step"] == 0 and targets(r.targets[0]) == shown
    ]
    series = {("before", "#BBBBC5"): first} if first else {}
    for number, variant in enumerate(variants):
        latest = [run.targets[-1] for run in variant.runs if run.targets]
        if own := [row for row in latest if row["step"] and targets(row) == shown]:
            series[variant.name, plotting.colour(number)] = own
    shown = shown[:MOST_PROMPTS]
    across = min(2, len(shown))
    figure, grid = plotting.panels(-(-len(shown) // across), across, (max(5.6, 8 / across), 2.9))
    for axes in grid.flat[len(shown) :]:
        axes.set_visible(False)
    for number, (axes, (prompt, target)) in enumerate(zip(grid.flat, shown, strict=False)):
        _draw(axes, target, series, number)
        axes.set_title(_title(prompt), fontsize="medium")
    plotting.shared_legend(figure)
    return figure


def _draw(
    axes: Any, target: dict[str, float], series: dict[tuple[str, str], list[Row]], number: int
) -> None:
    commonest = set(sorted(target, key=lambda answer: -target[answer])[:MOST_ANSWERS])
    answers = [answer for answer in target if answer in commonest]

    def heights(shares: dict[str, float]) -> list[float]:
        shown = [shares.get(answer, 0) for answer in answers]
        return [*shown, max(0, 1 - sum(shown))]

    bars = {("target", "#1C1C28"): heights(target)} | {
        style: np.mean([heights(row["prompts"][number]["found"]) for row in rows], axis=0).tolist()
        for style, rows in series.items()
    }
    places, width = np.arange(len(answers) + 1), 0.84 / len(bars)
    for order, ((label, colour), values) in enumerate(bars.items()):
        shifted = places + (order - (len(bars) - 1) / 2) * width
        axes.bar(shifted, values, width, color=colour, label=plotting.literal(label))
    # An untrained model may give hardly any of the answers, and its last bar would dwarf the rest.
    top = 1.25 * max(max(values[:-1]) for values in bars.values())
    for order, values in enumerate(bars.values()):
        if values[-1] > top:
            place = places[-1] + (order - (len(bars) - 1) / 2) * width
            axes.text(place, top, f"{values[-1]:.2f} ", rotation=90, ha="center", va="top", size=8)
    labels = [plotting.literal(_short(answer, 18)) for answer in answers]
    slanted = {"rotation": 35, "ha": "right"} if max(map(len, labels)) > 3 else {}
    axes.set_xticks(places, [*labels, "all else"], **slanted)
    axes.set(ylim=(0, top), ylabel="share")
    axes.grid(axis="x", visible=False)


def _title(prompt: Any) -> str:
    return plotting.literal(
        _short(prompt if isinstance(prompt, str) else prompt[-1]["content"], 55)
    )


def _short(text: str, most: int) -> str:
    text = " ".join(text.split())
    return text if len(text) <= most else f"{text[: most - 1]}…"
