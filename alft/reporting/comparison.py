"""Read run folders, and group runs and forecasts into the variants that are compared."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from statistics import mean, stdev
from typing import Any

from alft.configs.fields import Is
from alft.configs.run_settings import defining, properties
from alft.errors import InputError
from alft.reporting import naming
from alft.runs.records import outcome
from alft.runs.records.folder import EVAL_PROMPTS, EVAL_SAMPLES, LOGS, TARGETS, TIMES, RunFolder
from alft.runs.records.forecasts import Forecast, checksums, decides_the_end

Row = dict[str, Any]


@dataclass
class Run:
    name: str
    settings: dict[str, Any]
    """Flat, and only those that affect the result."""
    summary: Row | None
    metrics: list[Row]
    evaluations: list[Row]
    sample: Row | None
    """The last group that was kept."""
    targets: list[Row] = field(default_factory=list)
    """For each evaluation of a target game, a few prompts' shares beside their targets."""
    prompts: list[Row] = field(default_factory=list)
    """For each evaluation, every prompt's metrics."""
    examples: list[Row] = field(default_factory=list)
    """For each evaluation, a few prompts' traces."""
    times: list[Row] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.stored = dict(self.settings)
        """Its settings without the defaults that are spelt out for comparison."""

    @property
    def status(self) -> str:
        if self.summary is None:
            done = self.metrics[-1]["step"] if self.metrics else 0
            return f"unfinished: step {done} of {self.settings['steps']}"
        return ", and ".join(self.faults) or "finished"

    @property
    def faults(self) -> list[str]:
        return outcome.faults(self.summary) if self.summary else []

    def by_prompt(self, metric: str, when: str = "after") -> dict[str, float]:
        """Empty for a run that kept only the means."""
        step = self.summary["steps"] if self.summary and when == "after" else 0
        row = next((row for row in self.prompts if row["step"] == step), None)
        pairs = zip(row["prompts"], row["metrics"].get(metric, ()), strict=False) if row else ()
        return {prompt: value for prompt, value in pairs if value is not None}

    def curve(self, metric: str) -> dict[int, float]:
        """By step: on held-out prompts, or on training prompts for a run that has none."""
        rows = self.evaluations or self.metrics
        return {row["step"]: row[metric] for row in rows if row.get(metric) is not None}

    def final(self, metric: str, when: str = "after") -> float | None:
        return self.summary[when].get(metric) if self.summary else None


@dataclass
class Variant:
    """Runs that differ only in their seed, with any forecast for them."""

    settings: dict[str, str]
    """Those that tell it from the other variants."""
    runs: list[Run] = field(default_factory=list)
    forecast: Forecast | None = None
    words: dict[str, str] = field(default_factory=dict)
    """The fewest of those settings that name it, each in plain words."""
    when: str = "after"
    """Or "before", which stands for the untrained model."""

    @property
    def name(self) -> str:
        return self.name_without()

    def name_without(self, key: str | None = None) -> str:
        return ", ".join(words for own, words in self.words.items() if own != key) or "trained"

    @property
    def finished(self) -> list[Run]:
        return [run for run in self.runs if run.summary and run.summary[self.when]]

    def mean(self, metric: str) -> float | None:
        values = [v for run in self.finished if (v := run.final(metric, self.when)) is not None]
        return mean(values) if values else None


def read_runs(root: Path) -> tuple[list[Run], list[str]]:
    """The runs in or under a folder, and a line for each that cannot be read."""
    runs: dict[str, Run] = {}
    faults, defaults = [], {}
    for folder in RunFolder.under(root):
        is_root = folder.path == root
        name = root.resolve().name if is_root else folder.path.relative_to(root).as_posix()
        try:
            stored, record = folder.read_config()
            defaults[name] = {f"trainer.{key}": value for key, value in record["trainer"].items()}
            metrics, evaluations, samples = map(folder.rows, LOGS)
            sample = samples[-1] if samples else None
            run = Run(
                name,
                defining(stored) | checksums(record),
                folder.summary(),
                metrics,
                evaluations,
                sample,
                *map(folder.rows, (TARGETS, EVAL_PROMPTS, EVAL_SAMPLES, TIMES)),
            )
        except InputError as error:
            faults.append(str(error))
            continue
        first = runs.setdefault(repr([record.get("id"), sorted(run.settings.items())]), run)
        if first is not run:
            faults.append(f"{name} is a copy of {first.name}.")
    named = {key for run in runs.values() for key in run.settings}
    for key in set().union(*defaults.values()):
        values = {own[key] for own in defaults.values() if key in own}
        if Is.BY_MACHINE in properties(key) and len(values) > 1:
            named.add(key)
    for run in runs.values():  # One run may spell out what is another's default.
        run.settings |= {
            k: v for k, v in defaults[run.name].items() if k in named - {*run.settings}
        }
    return list(runs.values()), faults


def variants(runs: Sequence[Run], forecasts: Sequence[Forecast] = ()) -> list[Variant]:
    """Runs are averaged only where nothing but their seed differs."""
    rows = _comparable([run.settings for run in runs])
    members: list[tuple[Run | Forecast, dict[str, str]]] = list(zip(runs, rows, strict=True))
    for forecast in forecasts:
        own = [row for run, row in zip(runs, rows, strict=True) if forecast.is_for(run.stored)]
        members += [(forecast, row) for row in own or [_beside(forecast, runs, rows)]]
    rows = [row for _, row in members]
    keys = dict.fromkeys(key for row in rows for key in row)
    varying = [key for key in keys if len({row.get(key) for row in rows}) > 1]
    found: dict[str, Variant] = {}
    for member, row in members:
        settings = {key: row[key] for key in varying if key in row}
        variant = found.setdefault(repr(settings), Variant(settings))
        if isinstance(member, Run):
            variant.runs.append(member)
        else:
            variant.forecast = member
    ordered = sorted(found.values(), key=lambda v: list(map(naming.order, v.settings.values())))
    for variant, words in zip(ordered, naming.words([v.settings for v in ordered]), strict=True):
        variant.words = words
    return ordered


def _beside(forecast: Forecast, runs: Sequence[Run], rows: list[dict[str, str]]) -> dict[str, str]:
    """A forecast with no run takes the settings that it does not depend on from the nearest."""
    own = _as_text(forecast.settings)
    if not runs:
        return own
    run, row = max(zip(runs, rows, strict=True), key=lambda p: len(p[1].items() & own.items()))
    decisive = {key for key in run.stored if decides_the_end(key) and "checksum" not in key}
    return {key: value for key, value in row.items() if key not in decisive - own.keys()} | own


def _comparable(settings: list[Row]) -> list[dict[str, str]]:
    """As K varies, a sweep holds either its samples or its prompts per step fixed. The settings
    name whichever of the two varies less.
    """
    samples = [own["K"] * own["prompts_per_step"] for own in settings]
    rows = list(map(_as_text, settings))
    if len(set(samples)) <= len({own["prompts_per_step"] for own in settings}):
        for row, count in zip(rows, samples, strict=True):
            del row["prompts_per_step"]
            row["samples_per_step"] = str(count)
    return rows


def _as_text(settings: Row) -> dict[str, str]:
    """With no seed, with the estimator and its options as one value, and with K last."""
    options = (
        f":{key.removeprefix('estimator.')}={value}"
        for key, value in settings.items()
        if key.startswith("estimator.") and key != "estimator.name" and value is not None
    )
    others = {
        key: str(value)
        for key, value in settings.items()
        if key not in ("seed", "K") and not key.startswith("estimator.")
    }
    estimator = settings["estimator.name"] + "".join(options)
    return {"estimator": estimator, **others, "K": str(settings["K"])}


def over_seeds(runs: list[Run], metric: str) -> str:
    """The mean ± standard deviation of the finished runs."""
    values = [value for run in runs if (value := run.final(metric)) is not None]
    spread = f" ± {stdev(values):.3f}" if len(values) > 1 else ""
    return f"{mean(values):.3f}{spread}" if values else ""


def count_faults(runs: list[Run]) -> str:
    """Such as "; 2 collapsed; 1 declined". A collapsed run is not counted again."""
    summaries = [run.summary for run in runs if run.summary]
    collapsed = sum(bool(summary["collapse"]) for summary in summaries)
    declined = sum(bool(s.get("decline") and not s["collapse"]) for s in summaries)
    return f"; {collapsed} collapsed" * bool(collapsed) + f"; {declined} declined" * bool(declined)
