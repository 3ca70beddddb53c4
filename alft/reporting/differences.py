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
from alft.reporting.comparison import Run, Variant, count_faults, over_seeds, variants
from alft.runs.records.forecasts import Forecast

ENOUGH_SEEDS = 3
START = "start"
HEADLINES = "target_distance", "accuracy", "answer_entropy"
"""Runs are first compared by the first of these that they have."""
# Runs that differ only in these settings have the same untrained model and evaluation.
_OF_TRAINING = re.compile(
    r"estimator(\..+)?|mode|K|seed|steps|(prompts|samples)_per_step"
    r"|game\.(kl_weight|reward_scale|gold_weight|average_.+|margin)"
    r"|trainer\.(learning_rate|lr_.+|(refresh_)?voters|commonness_.+|max_grad_norm|on_collapse)"
)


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

    def __init__(
        self,
        runs: list[Run],
        baseline: Sequence[str] = (START,),
        forecasts: Sequence[Forecast] = (),
    ) -> None:
        self.runs, self.drawn = runs, variants(runs, forecasts)
        self.variants = [variant for variant in self.drawn if variant.runs]
        self.baseline = None if list(baseline) == [START] else self._find(baseline)
        names = dict.fromkeys(name for run in runs if run.summary for name in run.summary["after"])
        labels = metric_labels(names) | {"length": "Length", "kl": "KL"}
        self.headline = next(filter(names.__contains__, HEADLINES), HEADLINES[-1])
        sets = (name.rpartition("/")[0] for name in names if name.endswith(f"/{self.headline}"))
        labels |= {f"{s}/{self.headline}": f"{labels[self.headline]} on {s}" for s in sets}
        hidden = {name for name, shown in SHOWN.items() if not shown.compared}
        compared = names.keys() - hidden
        self.labels = {name: labels[name] for name in labels if name in compared}

    def start_of(self, variant: Variant) -> Variant:
        """All evaluations of its untrained model, which other variants' runs may have made."""
        own = _starting_settings(variant.runs[0])
        alike = [run for run in self.runs if _starting_settings(run) == own]
        return Variant({}, alike, when="before")

    def difference(self, variant: Variant, metric: str) -> Difference | None:
        other = self.baseline or self.start_of(variant)
        ours, theirs = variant.mean(metric), other.mean(metric)
        is_a_change = metric == "kl" and not self.baseline  # The KL is from the start already.
        if ours is None or theirs is None or other is variant or is_a_change:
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
                own = (words for key, words in members[0].words.items() if _of_the_start(key))
                name = ", ".join(["untrained", *own])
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

    def costs(self) -> tuple[list[str], list[list[str]]]:
        """The header and rows of a table of each variant's cost and course, as means over seeds."""
        label = SHOWN[self.headline].label
        header = ["Tokens sampled", "Minutes", f"{label}: last", "best", "at step", "forecast"]
        header += ["Prompts won, lost"]
        forms = ["{:,.0f}", "{:.1f}", "{:.3f}", "{:.3f}", "{:.0f}", "{:.3f}", "{:.0f}", "{:.0f}"]
        rows = []
        for variant in self.variants:
            figures = (self._course(run, variant) for run in variant.finished)
            columns = [[v for v in own if v is not None] for own in zip(*figures, strict=True)]
            if columns:
                pairs = zip(forms, columns, strict=True)
                *cells, won, lost = (form.format(mean(own)) if own else "" for form, own in pairs)
                rows.append([variant.name, *cells, won and f"{won}, {lost}"])
        return ["Cost and course", *header], rows

    def _course(self, run: Run, variant: Variant) -> list[float | None]:
        """A prompt is won if its majority answer turns from wrong to right."""
        curve, is_accuracy = run.curve(self.headline), self.headline == "accuracy"
        best = None
        if curve and self.headline != "answer_entropy":  # Neither more nor less of that is better.
            best = (max if is_accuracy else min)(curve, key=curve.__getitem__)
        lengths = [row["length"] for row in run.metrics if row.get("length")]
        completions = run.settings["K"] * run.settings["prompts_per_step"]
        before, after = (run.by_prompt("majority_accuracy", when) for when in ("before", "after"))
        moves = [(after[p] > 0.5) - (before[p] > 0.5) for p in before.keys() & after.keys()]
        return [
            mean(lengths) * completions * run.metrics[-1]["step"] if lengths else None,
            sum(row["seconds"] for row in run.times) / 60 if run.times else None,
            run.final(self.headline),
            None if best is None else curve[best],
            best,
            variant.forecast.after.get(self.headline) if variant.forecast else None,
            *((moves.count(1), moves.count(-1)) if moves else (None, None)),
        ]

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
            known = run.settings | {"estimator": run.settings["estimator.name"]} | variant.settings
            is_run = word.rstrip("/") in (run.name for run in variant.runs)
            return is_run or (key in known and _same(str(known[key]), value))

        found = [v for v in self.variants if all(matches(v, word) for word in words)]
        if len(found) == 1:
            return found[0]
        asked = " ".join(words)
        names = [" ".join(map("=".join, v.settings.items())) for v in found or self.variants]
        if found:
            raise InputError(f"--baseline {asked} fits several: {'; '.join(names)}. Add a setting.")
        raise InputError(f"--baseline {asked} fits no run. {suggest(asked, names)}".strip())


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
