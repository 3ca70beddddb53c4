"""Accuracy and collapse, from groups of sampled answers. docs/metrics.md defines each metric.

A metric is one entry of `group_metrics`. That puts it in the logs, in wandb and in `alft eval`'s
file. To show it in the terminal, the report and the model card too, list it in `SHOWN`.
"""

import math
import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from itertools import combinations
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln, xlogy
from scipy.stats import bootstrap

from alft.answers.groups import Group
from alft.referee import calibration

RESAMPLES = 1000
MOST_RESAMPLED = 10**7
"""The numbers that the bootstrap holds at a time."""


class Shown(NamedTuple):
    """How a metric appears. It is in the terminal's tables and the model card in any case."""

    label: str
    compared: bool = True
    """Whether the report's tables compare runs by it."""
    drawn: bool = True
    """Whether the report draws its curve."""


SHOWN = {
    "target_distance": Shown("Distance from target"),
    "target_distance_floor": Shown("  a perfect model's", compared=False, drawn=False),
    "off_target_rate": Shown("Off target"),
    "accuracy": Shown("Sampled accuracy"),
    "distinct_right_answers": Shown("Different right answers"),
    "greedy_accuracy": Shown("Greedy accuracy", drawn=False),
    "wording_agreement": Shown("Wordings that agree", compared=False, drawn=False),
    "majority_accuracy": Shown("Majority accuracy", drawn=False),
    "majority_gap": Shown("Majority − sampled", compared=False, drawn=False),
    "brier_score": Shown("Brier score"),
    "calibration_error": Shown("Calibration error", drawn=False),
    "confident_accuracy": Shown("Accuracy of firmest half", drawn=False),
    "answer_entropy": Shown("Entropy within a prompt"),
    "top_answer_share": Shown("One answer for all prompts"),
    "no_answer_rate": Shown("No answer", compared=False, drawn=False),
}


def pass_at(k: int, samples: int, correct: int) -> float:
    """The chance that k of the samples, drawn without replacement, hold a right one."""
    return 1 - math.comb(samples - correct, k) / math.comb(samples, k)


def distance_floor(shares: Sequence[float], samples: int) -> float:
    """The mean total variation between a distribution and so many samples of itself.

    By de Moivre, a binomial's mean absolute deviation is 2m(1 − p)·P(X = m), at m = ⌊np⌋ + 1.
    """
    p = np.array([share for share in shares if share < 1])
    m = np.floor(samples * p) + 1
    log_ways = gammaln(samples + 1) - gammaln(m + 1) - gammaln(samples - m + 1)
    chances = np.exp(log_ways + xlogy(m, p) + xlogy(samples - m, 1 - p))
    return float((m * (1 - p) * chances).sum() / samples)


def group_metrics(group: Group, most_k: int | None = None) -> dict[str, float]:
    """The metrics that are defined for one prompt, with pass@k up to `most_k`."""
    size, counts = len(group.traces), group.counts
    sizes = [own for own in group.sizes if own]
    metrics = {
        "distinct_answers": _distinct(sizes),
        "unanimous_rate": float(len(sizes) == size and min(sizes) > size - 0.5),
        "no_answer_rate": 1 - len(sizes) / size,
    }
    if sizes:
        metrics["answer_entropy"] = fmean(math.log(len(sizes) / own) for own in sizes)
    if group.text_share is not None:
        metrics["text_answer_rate"] = group.text_share
    if size > 1:
        metrics["collision"] = sum(own - 1 for own in sizes) / (size * (size - 1))
    for name, field in (("cut_off_rate", "cut_off"), ("length", "length"), ("kl", "log_ratio")):
        values = [getattr(trace, field) for trace in group.traces]
        if None not in values:
            metrics[name] = sum(values) / size
    for name in set().union(*(trace.rewards for trace in group.traces)):
        metrics[f"reward_{name}"] = fmean(
            t.rewards[name] for t in group.traces if name in t.rewards
        )
    if group.target is not None:
        shares = group.target.shares
        off_target = 1 - sum(counts[key] for key in shares) / size
        misses = sum(abs(counts[key] / size - share) for key, share in shares.items())
        metrics["off_target_rate"] = off_target
        metrics["target_distance"] = (misses + off_target) / 2
        metrics["target_distance_floor"] = distance_floor(list(shares.values()), size)
    greedy = [trace for trace in (group.greedy, *group.greedy_paraphrased) if trace]
    if len(greedy) > 1:
        pairs = combinations((trace.key for trace in greedy), 2)
        metrics["wording_agreement"] = fmean(a == b and a is not None for a, b in pairs)
    if group.is_labelled:
        right = list(map(group.right_key, group.traces))
        correct = size - right.count(None)
        metrics["accuracy"] = correct / size
        metrics["majority_accuracy"] = fmean(list(map(group.is_right, group.winners)) or [0])
        if group.is_open and group.agreement is not None:
            places = [place for place, key in enumerate(right) if key is not None]
            among_right = group.agreement[np.ix_(places, places)]
            metrics["distinct_right_answers"] = _distinct(among_right.sum(axis=1))
        elif group.is_open:
            metrics["distinct_right_answers"] = len(set(right) - {None})
        metrics["majority_gap"] = metrics["majority_accuracy"] - metrics["accuracy"]
        metrics["majority_share"] = max(sizes, default=0) / size
        if group.is_open:
            metrics |= calibration.pooled_majority(group)
        if size > 1:
            metrics["brier_score"] = calibration.brier_score(group)
        most_k = most_k or size
        for k in sorted({2**power for power in range(most_k.bit_length())} | {most_k}):
            metrics[f"pass_at_{k}"] = pass_at(k, size, correct)
        if greedy:
            metrics["greedy_accuracy"] = fmean(map(group.is_right, greedy))
    return metrics


def _distinct(sizes: Iterable[float]) -> float:
    """An answer that n traces give counts 1/n for each of them."""
    return round(math.fsum(1 / size for size in sizes), 9)


def prompt_metrics(groups: Sequence[Group], held_out: bool = True) -> list[dict[str, float]]:
    """Each group's metrics, with its part in those that depend on all groups.

    A training batch has too few prompts for the metrics of calibration.
    """
    everywhere: Counter[str] = Counter()
    for group in groups:
        everywhere.update(group.counts)
    top, _ = max(everywhere.items(), key=lambda item: item[1], default=("", 0))
    # A mean of pass@k over only the prompts that have k samples would be of other prompts.
    most_k = min((len(group.traces) for group in groups if group.is_labelled), default=None)
    rows = [group_metrics(group, most_k) for group in groups]
    by_keys = any(group.agreement is None for group in groups)
    for group, row in zip(groups, rows, strict=True):
        if by_keys:
            row["top_answer_share"] = group.counts[top] / len(group.traces)
        elif group.top_answer_share is not None:
            row["top_answer_share"] = group.top_answer_share
    if held_out:
        calibration.add_parts([row for row in rows if "brier_score" in row])
    return rows


def summarise(groups: Sequence[Group], intervals: bool = False) -> dict[str, float]:
    """Each metric's mean over prompts. With `intervals`, also NAME_low and NAME_high: the ends of
    a 95% interval over the prompts."""
    rows = prompt_metrics(groups, held_out=intervals)
    columns = {
        name: np.array([row[name] for row in rows if name in row], dtype=float)
        for name in sorted(set().union(*rows))
    }
    summary = {name: float(values.mean()) for name, values in columns.items()}
    for size in {len(values) for values in columns.values()} if intervals else ():
        alike = {name: values for name, values in columns.items() if len(values) == size}
        ends = bootstrap_intervals(np.array(list(alike.values())))
        for name, (low, high) in zip(alike, ends.T.tolist(), strict=True):
            # Resampling finds no kind of prompt that the sample lacks, so leave room for those.
            # With none right, that gives the interval of Clopper and Pearson.
            mean, unseen = summary[name], unseen_share(size) * is_share(name)
            if is_share(name):
                low, high = max(low, 0.0), min(high, 1.0)
            summary[f"{name}_low"] = min(low, mean * (1 - unseen))
            summary[f"{name}_high"] = max(high, mean + unseen * (1 - mean))
    return summary


def bootstrap_intervals(values: np.ndarray) -> np.ndarray:
    """[2, metrics]: the 95% percentile intervals of the means of [metrics, prompts]."""
    if values.shape[1] == 1:
        return values.T.repeat(2, axis=0)
    batch = max(1, MOST_RESAMPLED // values.size)
    options = {"n_resamples": RESAMPLES, "batch": batch, "method": "percentile", "rng": 0}
    return np.array(bootstrap([values], np.mean, axis=1, **options).confidence_interval)


def unseen_share(prompts: int) -> float:
    """The largest share of all prompts that a sample of so many misses one time in 40."""
    return float(1 - 0.025 ** (1 / prompts))


def is_share(metric: str) -> bool:
    """Whether a metric lies between 0 and 1."""
    pattern = r"(\w+_)?accuracy|pass_at_\d+|\w+_(rate|share|agreement|error|distance)|collision"
    return bool(re.fullmatch(pattern, metric)) and not _is_reward(metric)


def metric_labels(metrics: Collection[str], every_pass: bool = False) -> dict[str, str]:
    """The labels of `SHOWN`, of pass@k for the largest k or every k, and of the user's rewards."""
    found = (re.fullmatch(r"pass_at_(\d+)", name) for name in metrics)
    sizes = sorted({int(match[1]) for match in found if match} - {1})
    passes = [(f"pass_at_{k}", f"pass@{k}") for k in (sizes if every_pass else sizes[-1:])]
    rewards = [(n, n.replace("reward_", "Reward: ", 1)) for n in metrics if _is_reward(n)]
    place = list(SHOWN).index("brier_score")
    items = [(name, shown.label) for name, shown in SHOWN.items()]
    return dict(items[:place] + passes + items[place:] + rewards)


def _is_reward(metric: str) -> bool:
    return metric.startswith("reward_") and not metric.endswith(("_low", "_high"))


def with_interval(metrics: dict[str, Any], name: str, prompts: int) -> str:
    if metrics.get(name) is None:
        return ""
    if prompts == 1 or name.endswith("_floor"):  # The interval is over prompts.
        return f"{metrics[name]:.3f}"
    return f"{metrics[name]:.3f} [{metrics[f'{name}_low']:.3f}, {metrics[f'{name}_high']:.3f}]"


def change_rows(before: dict[str, Any], after: dict[str, Any], prompts: int) -> list[list[str]]:
    return [
        [label, *(with_interval(when, name, prompts) for when in (before, after))]
        for name, label in metric_labels(after).items()
        if name in after
    ]
