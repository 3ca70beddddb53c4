"""A forecast as a table, and what it means in plain words."""

import textwrap
from collections import defaultdict
from collections.abc import Iterator, Sequence

from alft.referee.metrics import metric_labels
from alft.reporting import naming
from alft.reporting.comparison import Row, Variant
from alft.reporting.trade_off import gain_and_cost
from alft.runs.records.forecasts import Forecast

NEAR = 0.1
"""A job is near the optimum if this share of the untrained model's distance from it is left."""
WIDTH = 100
WITH_LABELS = (
    "With labels in the reward, the forecast assumes that these prompts' own labels are learnt. "
    "It says nothing of unseen prompts."
)
UNKNOWN = (
    "A forecast is of a policy that can learn anything, trained to its end on these prompts. It "
    "cannot know of new skills, of answers that no sample gave, of what one prompt teaches about "
    "another, of noise and collapse, or of how many steps it takes."
)


def table(variants: Sequence[Variant]) -> tuple[list[str], list[list[str]]]:
    """The header and the rows: each untrained model, and where each job would end."""
    named = _named(variants)
    labels = _labels(named[0][1].after) | {"kl": "KL", "optimum_distance": "Distance from optimum"}
    if all(forecast.settings["game.name"] != "calibration" for _, forecast in named):
        labels.pop("brier_score", None)
    rows, start = [], None
    for variant, forecast in named:
        if forecast.before != start:
            start = forecast.before
            rows.append(["untrained", *(_figure(start, metric) for metric in labels)])
        rows.append([variant.name, *(_figure(forecast.after, metric) for metric in labels)])
    return naming.filled_columns(["Forecast", *labels.values()], rows)


def paragraphs(variants: Sequence[Variant]) -> Iterator[str]:
    sections = [
        ("The smallest K that ends near the optimum:", list(_smallest_sizes(variants))),
        ("What each KL weight trades, in the job that is nearest to it:", list(_trades(variants))),
    ]
    for title, lines in sections:
        if lines:
            wrapped = (
                textwrap.fill(f"  {line}", WIDTH, subsequent_indent="    ") for line in lines
            )
            yield "\n".join([title, *wrapped, ""])
    yield textwrap.fill(f"{_sampling_error(variants)} {UNKNOWN}", WIDTH) + "\n"


def _smallest_sizes(variants: Sequence[Variant]) -> Iterator[str]:
    curves: dict[str, list[Forecast]] = defaultdict(list)
    for variant, forecast in _named(variants):
        if "optimum_distance" in forecast.after:
            name = variant.name_without("K")
            curves[forecast.settings["estimator.name"] if name == "trained" else name].append(
                forecast
            )
    for name, forecasts in curves.items():
        forecasts.sort(key=lambda own: own.settings["K"])
        best = next((own for own in forecasts if _left(own) <= NEAR), forecasts[-1])
        size, left = f"K={best.settings['K']}", f"{_left(best):.0%} of the start's distance is left"
        verdict = f"{size}, where {left}" if _left(best) <= NEAR else f"none. At {size}, {left}"
        if best.after["optimum_distance_at_start"] < 1e-4:
            verdict = "any. By these samples, the untrained model is there already"
        yield f"{name}: {verdict}."


def _trades(variants: Sequence[Variant]) -> Iterator[str]:
    """The baselines have no optimum of the game's, so each stands for itself."""
    by_weight: dict[str, list[Forecast]] = defaultdict(list)
    for variant, forecast in _named(variants):
        weight = naming.in_words("game.kl_weight", str(forecast.settings["game.kl_weight"]))
        free = (
            "K",
            "game.kl_weight",
            *("estimator", "mode") * ("optimum_distance" in forecast.after),
        )
        others = [words for key, words in variant.words.items() if key not in free]
        by_weight[", ".join([weight, *others])].append(forecast)
    for name, forecasts in sorted(by_weight.items()):
        best = min(
            forecasts, key=lambda own: (own.after.get("optimum_distance"), -own.settings["K"])
        )
        labels = _labels(best.after)
        changes = (
            f"{labels[metric].lower()} {best.before[metric]:.3f} → {best.after[metric]:.3f}"
            for metric in dict.fromkeys([*gain_and_cost(best.after), "answer_entropy"])
        )
        yield f"{name}: {', '.join(changes)}.{_caution(best)}"


def _caution(forecast: Forecast) -> str:
    settings = forecast.settings
    weight, scale = settings["game.kl_weight"], settings["game.reward_scale"]
    if forecast.uses_labels:
        return f" {WITH_LABELS}"
    if settings["game.name"] == "coherence" and weight <= scale:
        return " Up to the reward scale, the optimum is one answer, and a real model may collapse."
    if settings["game.name"] == "diversity" and not weight:
        return " With no KL term, a real model goes on to answers that no sample gave."
    return ""


def _sampling_error(variants: Sequence[Variant]) -> str:
    forecasts = [forecast for _, forecast in _named(variants)]
    labels, moves = _labels(forecasts[0].after), []
    for metric in dict.fromkeys([*gain_and_cost(forecasts[0].after), "answer_entropy"]):
        known = (own for own in forecasts if metric in own.after)
        most = max(abs(own.after[metric] - own.from_half[metric]) for own in known)
        moves.append(f"{most:.3f} in {labels[metric].lower()}")
    return f"With half of the samples, a figure moves by up to {', '.join(moves)}."


def _left(forecast: Forecast) -> float:
    """The share of the start's distance from the optimum that is left at the end."""
    return float(
        forecast.after["optimum_distance"] / (forecast.after["optimum_distance_at_start"] or 1)
    )


def _named(variants: Sequence[Variant]) -> list[tuple[Variant, Forecast]]:
    return [(variant, variant.forecast) for variant in variants if variant.forecast]


def _labels(metrics: Row) -> dict[str, str]:
    return {name: label for name, label in metric_labels(metrics).items() if name in metrics}


def _figure(metrics: Row, name: str) -> str:
    return f"{metrics[name]:.3f}" if name in metrics else ""
