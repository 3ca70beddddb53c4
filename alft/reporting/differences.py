"""Compare runs by whichever settings differ, with intervals that are paired by prompt."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import mean

import numpy as np
from scipy import stats

from alft.errors import InputError, suggest
from alft.referee.metrics import SHOWN, is_share, metric_labels, unseen_share
from alft.reporting.comparison import Run, comparable_settings, count_faults, over_seeds

ENOUGH_SEEDS = 3
START = "start"
# Runs that differ only in these settings have the same untrained model and evaluation.
_OF_TRAINING = re.compile(
    r"estimator(\..+)?|mode|K|seed|steps|(prompts|samples)_per_step"
    r"|game\.(kl_weight|reward_scale|gold_weight|average_.+|margin)"
    r"|trainer\.(learning_rate|lr_.+|(refresh_)?voters|commonness_.+|max_grad_norm|on_collapse)"
)


@dataclass
class Variant:
    """Runs that differ only in their seed."""

    settings: dict[str, str]
    """Those that tell it from the other variants."""
    runs: list[Run]
    when: str = "after"
    """Or "before", which stands for the untrained model."""

    @property
    def name(self) -> str:
        return " ".join(f"{key}={value}" for key, value in self.settings.items()) or "trained"

    @property
    def finished(self) -> list[Run]:
        return [run for run in self.runs if run.summary and run.summary[self.when]]

    def mean(self, metric: str) -> float | None:
        values = [v for run in self.finished if (v := run.final(metric, self.when)) is not None]
        return mean(values) if values else None


@dataclass
class Difference:
    value: float
    margin: float | None
    """Half the width of the 95% interval. None unless both sides have the same prompts."""

    def __str__(self) -> str:
        return f"{self.value:+.3f}" + ("" if self.margin is None else f" ± {self.margin:.3f}")


def paired_margin(ours: np.ndarray, theirs: np.ndarray) -> float:
    """The 95% margin of the difference between the means of two arrays [seeds, prompts].

    Its variance is that of the prompts' differences plus that of each side's seeds, as in Welch's
    test. Noise that is peculiar to one seed on one prompt is in both, so it errs on the wide side.
    """
    samples = [ours.mean(0) - theirs.mean(0), ours.mean(1), theirs.mean(1)]
    parts = [(s.var(ddof=1) / len(s), len(s) - 1) for s in samples if len(s) > 1]
    if not (variance := sum(part for part, _ in parts)):
        return 0.0
    freedom = variance**2 / sum(part**2 / degrees for part, degrees in parts)
    return float(stats.t.ppf(0.975, freedom) * variance**0.5)


class Comparison:
    """Every variant beside a baseline.

    Args:
        baseline: "start" for each variant's untrained model, or else a run's name, or KEY=VALUE
            for enough settings to pick one variant.
    """

    def __init__(self, runs: list[Run], baseline: Sequence[str] = (START,)) -> None:
        self.runs, self.variants = runs, variants(runs)
        self.baseline = None if list(baseline) == [START] else self._find(baseline)
        names = dict.fromkeys(name for run in runs if run.summary for name in run.summary["after"])
        labels = metric_labels(names) | {"length": "Length"}
        hidden = {name for name, shown in SHOWN.items() if not shown.compared}
        compared = names.keys() - hidden
        self.labels = {name: labels[name] for name in labels if name in compared}

    def start_of(self, variant: Variant) -> Variant:
        """All evaluations of its untrained model, which other variants' runs may have made."""
        own = _starting_settings(variant.runs[0])
        alike = [run for run in self.runs if _starting_settings(run) == own]
        return Variant({}, alike, "before")

    def difference(self, variant: Variant, metric: str) -> Difference | None:
        other = self.baseline or self.start_of(variant)
        ours, theirs = variant.mean(metric), other.mean(metric)
        if ours is None or theirs is None or other is variant:
            return None
        sides = [[run.by_prompt(metric, v.when) for run in v.finished] for v in (variant, other)]
        seen = [values for side in sides for values in side]
        prompts = sorted(set.intersection(*map(set, seen)))
        # A metric can be undefined for a few prompts, as entropy is where nothing was answered.
        if len(prompts) < max(2, 0.9 * max(map(len, seen))):
            return Difference(ours - theirs, None)
        arrays = (np.array([[values[p] for p in prompts] for values in side]) for side in sides)
        least = unseen_share(len(prompts)) if is_share(metric) else 0.0
        return Difference(ours - theirs, paired_margin(*arrays) or least)

    def values(self) -> list[list[str]]:
        """A row for each untrained model, and then for each variant."""
        starts: dict[str, list[Variant]] = defaultdict(list)
        for variant in self.variants:
            starts[repr(_starting_settings(variant.runs[0]))].append(variant)
        rows = []
        for members in starts.values():
            if (start := self.start_of(members[0])).finished:
                means = map(start.mean, self.labels)
                own = (f"{k}={v}" for k, v in members[0].settings.items() if _of_the_start(k))
                name = " ".join(["untrained", *own])
                rows.append([name, "", *("" if m is None else f"{m:.3f}" for m in means)])
            rows += [
                [v.name, _seeds(v), *(over_seeds(v.runs, metric) for metric in self.labels)]
                for v in members
            ]
        return rows

    @cached_property
    def differences(self) -> list[list[str]]:
        rows = []
        for variant in self.variants:
            cells = [str(self.difference(variant, metric) or "") for metric in self.labels]
            seeds = min(len(side.finished) for side in (variant, self.baseline or variant))
            if any(cells):
                rows.append([variant.name, "too few" if seeds < ENOUGH_SEEDS else "", *cells])
        return rows

    @property
    def title(self) -> str:
        return f"Change from {self.baseline.name if self.baseline else 'the untrained model'}"

    @property
    def notes(self) -> list[str]:
        rows, notes = self.differences, ["A change is given ± its 95% margin, paired by prompt."]
        if any(row[1] for row in rows):
            notes.append(
                f"With fewer than {ENOUGH_SEEDS} seeds there are too few to tell settings apart. "
                "With one, the margin leaves out the noise of training."
            )
        if any(cell and "±" not in cell for row in rows for cell in row[2:]):
            notes.append(
                "A change has no margin where the prompts differ, or where a run has no "
                "eval_prompts.jsonl."
            )
        return notes if rows else []

    def _find(self, words: Sequence[str]) -> Variant:
        def matches(variant: Variant, word: str) -> bool:
            (run, *_), (key, _, value) = variant.runs, word.partition("=")
            known = run.settings | {"estimator": run.estimator} | variant.settings
            is_run = word.rstrip("/") in (run.name for run in variant.runs)
            return is_run or (key in known and _same(str(known[key]), value))

        found = [v for v in self.variants if all(matches(v, word) for word in words)]
        if len(found) == 1:
            return found[0]
        asked, names = " ".join(words), [variant.name for variant in found or self.variants]
        if found:
            raise InputError(f"--baseline {asked} fits several: {'; '.join(names)}. Add a setting.")
        raise InputError(f"--baseline {asked} fits no run. {suggest(asked, names)}".strip())


def variants(runs: list[Run]) -> list[Variant]:
    rows = [
        {"estimator": run.estimator}
        | {k: str(v) for k, v in row.items() if k != "seed" and not k.startswith("estimator.")}
        for run, row in zip(runs, comparable_settings(runs), strict=True)
    ]
    keys = dict.fromkeys(key for row in rows for key in row)
    varying = [key for key in keys if len({row.get(key) for row in rows}) > 1]
    found: dict[str, Variant] = {}
    for run, row in zip(runs, rows, strict=True):
        own = {key: row[key] for key in varying if key in row}
        found.setdefault(repr(own), Variant(own, [])).runs.append(run)
    return sorted(found.values(), key=lambda v: (v.runs[0].estimator, v.runs[0].settings["K"]))


def _starting_settings(run: Run) -> dict[str, object]:
    return {k: v for k, v in sorted(run.settings.items()) if _of_the_start(k)}


def _of_the_start(key: str) -> bool:
    return not _OF_TRAINING.fullmatch(key)


def _seeds(variant: Variant) -> str:
    done = variant.finished
    count = str(len(done)) + (f" of {len(variant.runs)}" if len(done) < len(variant.runs) else "")
    return count + count_faults(variant.runs)


def _same(stored: str, typed: str) -> bool:
    try:
        return float(stored) == float(typed)
    except ValueError:
        return stored.lower() == {"null": "none"}.get(typed, typed.lower())
