"""The reliability diagram: how often a majority is right, by its share of the samples."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from alft.referee.calibration import bins_of
from alft.reporting import naming, plotting
from alft.reporting.comparison import Run, Variant
from alft.reporting.trade_off import axis_of, colours_of

FEWEST_PROMPTS = 5
"""A bin with fewer is not drawn."""


def reliability(variants: list[Variant], across: str | None) -> Figure | None:
    """A panel for each value of the axis's setting. A variant's seeds are pooled."""
    if not any(len(_points(variant.finished, "after")) for variant in variants):
        return None
    key = axis_of(variants, across)
    colours = colours_of(variants, key)
    values = sorted({variant.settings.get(key or "", "") for variant in variants}, key=naming.order)
    figure, (row,) = plotting.panels(1, len(values), (3.6, 3.6), sharey=True)
    for value, axes in zip(values, row, strict=True):
        members = [variant for variant in variants if variant.settings.get(key or "", "") == value]
        axes.plot([0, 1], [0, 1], color="grey", linewidth=0.8, label="calibrated")
        _draw(axes, _points(members[0].finished, "before"), "untrained", "black", ".:")
        for variant in members:
            name = variant.name_without(key)
            _draw(axes, _points(variant.finished, "after"), name, colours[name], ".-")
        axes.set_xlabel("Majority's share of the samples")
        axes.set_title(plotting.literal(naming.in_words(key, value)) if key and value else "")
    row[0].set_ylabel("Majority accuracy")
    plotting.shared_legend(figure)
    return figure


def _points(runs: list[Run], when: str) -> np.ndarray:
    """[bins, 2]: the mean share and the mean accuracy in each bin."""
    pairs = []
    for run in runs:
        right = run.by_prompt("majority_accuracy", when)
        right |= run.by_prompt("pooled_majority_accuracy", when)
        pairs += [(share, right[p]) for p, share in run.by_prompt("majority_share", when).items()]
    table = np.array(pairs).reshape(-1, 2)
    bins = bins_of(table[:, 0])
    full = np.flatnonzero(np.bincount(bins) >= FEWEST_PROMPTS)
    return np.array([table[bins == own].mean(axis=0) for own in full]).reshape(-1, 2)


def _draw(axes: Axes, points: np.ndarray, name: str, colour: str, style: str) -> None:
    if len(points):
        axes.plot(*points.T, style, color=colour, label=plotting.literal(name))
