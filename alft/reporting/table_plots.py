"""Four views of reward tables."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from alft.errors import InputError
from alft.estimators import Estimator, LogLink, curves, get_estimator, least_bias
from alft.estimators.base import checked_table
from alft.reporting import plotting

SIZES = (2, 4, 8, 16, 32)
"""The sample counts at which the worst bias is drawn, besides the one that was asked for."""


def frontier(samples: int) -> list[tuple[float, float]]:
    """(bias, second moment) of the AQP at budgets from tight to loose (the paper's section 6)."""
    default = get_estimator("aqp").certificate(samples).bias
    tightest = max(least_bias(samples) * 1.001, default / 4)
    points = []
    # The frontier falls steeply just above the least bias, so budgets crowd there.
    for budget in tightest * (0.3 / tightest) ** np.linspace(0, 1, 18) ** 2:
        with suppress(InputError):  # Beyond 33 samples, the tightest budgets cannot be met.
            found = get_estimator("aqp", bias_budget=float(budget)).certificate(samples)
            points.append((found.bias, found.second_moment))
    return points


def compare(estimators: Mapping[str, Estimator], samples: int) -> Figure:
    figure, grid = plotting.panels(2, 2)
    reward, bias, rate, pareto = grid.flat
    sizes = sorted({*SIZES, samples})
    p = curves.crowded_grid(800)[1:]
    for number, (name, estimator) in enumerate(estimators.items()):
        style: dict[str, Any] = {"color": plotting.colour(number), "label": plotting.literal(name)}
        table = checked_table(estimator, samples)
        # Each is thinner than the one before, since some tables all but coincide.
        width = max(0.9, 2.6 - 0.7 * number)
        style |= {"linewidth": width, "markersize": 3 + 3 * width}
        reward.plot(table, marker=".", **style)
        bias.plot(p, curves.weighted_error(table, estimator.link, p), **style)
        if isinstance(estimator.link, LogLink):
            rate.plot(*_worst_bias(estimator, sizes), marker=".", **style)
            found = estimator.certificate(samples)
            pareto.plot(found.bias, found.second_moment, "o", zorder=3, **style)
    rate.plot(sizes, [least_bias(size) for size in sizes], "k:", label="least possible")
    pareto.plot(*zip(*frontier(samples), strict=True), "k:")

    if max(map(abs, reward.get_ylim())) > 30:
        reward.set_yscale("symlog", linthresh=5)
    reward.set(title="Reward by count", xlabel=f"hits k among {samples} samples", ylabel="t[k]")
    bias.set(title="Bias by p", xlabel="p", ylabel="p·(E[t] − h(p))", xscale="log", xlim=(1e-4, 1))
    rate.set(
        title="Worst bias by sample count",
        xlabel="samples n (K − 1)",
        xscale="log",
        yscale="log",
        ylabel="bias",
    )
    rate.set_xticks(SIZES, map(str, SIZES))
    rate.tick_params(axis="x", which="minor", labelbottom=False, bottom=False)
    pareto.set(
        title="Pareto frontier", xlabel="bias", ylabel="second moment", xscale="log", yscale="log"
    )
    plotting.shared_legend(figure)
    return figure


def _worst_bias(estimator: Estimator, sizes: list[int]) -> tuple[list[int], list[float]]:
    found = {}
    for size in sizes:
        with suppress(InputError):  # A fixed budget cannot be met with few samples.
            found[size] = estimator.certificate(size).bias
    return list(found), list(found.values())
