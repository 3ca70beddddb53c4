"""Draw accuracy against collapse, or against the variety of right answers."""

from matplotlib.figure import Figure

from alft.reporting import plotting
from alft.reporting.differences import Comparison

COLLAPSE, VARIETY = "answer_entropy", "distinct_right_answers"
_ACROSS = {COLLAPSE: "Answer entropy (0 is collapsed)", VARIETY: "Different right answers"}
_MARKERS = "os^DvP*X"


def trade_off(comparison: Comparison) -> Figure | None:
    """Colours tell the settings apart, and shapes tell K. None if there are no labels."""
    shown = ("accuracy", "greedy_accuracy", "pass_at_")
    metrics = [metric for metric in comparison.labels if metric.startswith(shown)]
    if not metrics or COLLAPSE not in comparison.labels:
        return None
    is_open = VARIETY in comparison.labels
    across, metrics = (VARIETY, metrics[:1]) if is_open else (COLLAPSE, metrics)
    figure, (row,) = plotting.panels(
        1, len(metrics), (6.4, 4.0) if is_open else (3.6, 3.3), sharex=True
    )
    colours: dict[str, str] = {}
    sizes = sorted({run.settings["K"] for run in comparison.runs})
    markers = {size: _MARKERS[n % len(_MARKERS)] for n, size in enumerate(sizes)}
    for variant in comparison.variants:
        others = (f"{k}={v}" for k, v in variant.settings.items() if k not in ("estimator", "K"))
        name = plotting.literal(", ".join([variant.runs[0].estimator, *others]))
        colour = colours.setdefault(name, plotting.colour(len(colours)))
        start, marker = comparison.start_of(variant), markers[variant.runs[0].settings["K"]]
        for metric, axes in zip(metrics, row, strict=True):
            x, y = ([run.final(m) for run in variant.finished] for m in (across, metric))
            axes.plot(x, y, marker, color=colour, alpha=0.85)
            axes.plot([start.mean(across)], [start.mean(metric)], "k+", markersize=10)
    for metric, axes in zip(metrics, row, strict=True):
        axes.set(xlabel=_ACROSS[across], title=comparison.labels[metric])
    row[0].plot([], [], "k+", markersize=10, label="untrained")
    for name, colour in colours.items():
        row[0].plot([], [], color=colour, linewidth=5, label=name)
    for size, marker in markers.items():
        row[0].plot([], [], marker, color="grey", label=f"K = {size}")
    plotting.shared_legend(figure, columns=4)
    return figure
