"""Gather run folders into the sets of seeds that a report compares."""

from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from statistics import mean, stdev
from typing import Any

from alft.configs.fields import Is
from alft.configs.run_settings import defining, properties
from alft.errors import InputError
from alft.runs.records import outcome
from alft.runs.records.folder import EVAL_PROMPTS, EVAL_SAMPLES, LOGS, TARGETS, RunFolder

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

    @property
    def estimator(self) -> str:
        own = {
            k.removeprefix("estimator."): v
            for k, v in self.settings.items()
            if k.startswith("estimator.")
        }
        name = own.pop("name", None)
        options = "".join(f":{key}={value}" for key, value in own.items() if value is not None)
        return f"{name}{options}"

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
class Condition:
    """Runs that differ only in estimator, K and seed."""

    title: str
    cells: dict[tuple[str, int], list[Run]]

    @property
    def runs(self) -> list[Run]:
        return [run for runs in self.cells.values() for run in runs]

    @property
    def estimators(self) -> list[str]:
        return sorted({estimator for estimator, _ in self.cells})

    @property
    def sizes(self) -> list[int]:
        return sorted({size for _, size in self.cells})

    @property
    def headline(self) -> str:
        """The metric by which its runs are first compared."""
        metrics = ("target_distance", "accuracy")
        return next((m for m in metrics if any(r.curve(m) for r in self.runs)), "answer_entropy")

    @property
    def held_out_sets(self) -> list[str]:
        """The named sets that have its headline metric, as NAME/metric."""
        rows = (row for run in self.runs for row in run.evaluations)
        return list(
            dict.fromkeys(m for row in rows for m in row if m.endswith(f"/{self.headline}"))
        )

    def table(self, metric: str) -> list[list[str]]:
        """A row for each estimator, with a column for each K."""
        return [
            [name, *(_cell(self.cells.get((name, size), []), metric) for size in self.sizes)]
            for name in self.estimators
        ]

    def start(self, metric: str) -> float | None:
        values = [v for run in self.runs if (v := run.final(metric, "before")) is not None]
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
            inputs = {f"{part}.checksum": str(record.get(part))[:8] for part in ("model", "data")}
            inputs |= {f"{own}.checksum": code for own, code in record["code"].items()}
            defaults[name] = {f"trainer.{key}": value for key, value in record["trainer"].items()}
            metrics, evaluations, samples = map(folder.rows, LOGS)
            sample = samples[-1] if samples else None
            run = Run(
                name,
                defining(stored) | inputs,
                folder.summary(),
                metrics,
                evaluations,
                sample,
                *map(folder.rows, (TARGETS, EVAL_PROMPTS, EVAL_SAMPLES)),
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


def conditions(runs: list[Run]) -> list[Condition]:
    """Runs are averaged only where nothing but their seed differs."""
    titles = _titles(comparable_settings(runs))
    found: dict[str, dict[tuple[str, int], list[Run]]] = defaultdict(lambda: defaultdict(list))
    for title, run in zip(titles, runs, strict=True):
        found[title][run.estimator, run.settings["K"]].append(run)
    ordered = sorted(found.items(), key=lambda item: (-len(item[1]), item[0]))
    return [Condition(title, dict(cells)) for title, cells in ordered]


def comparable_settings(runs: list[Run]) -> list[Row]:
    """As K varies, a sweep holds either its samples or its prompts per step fixed. The settings
    name whichever of the two varies less.
    """
    by_prompts = [run.settings for run in runs]
    by_samples = [dict(settings) for settings in by_prompts]
    for settings in by_samples:
        settings["samples_per_step"] = settings["K"] * settings.pop("prompts_per_step")
    return min(by_samples, by_prompts, key=lambda rows: len(set(_titles(rows))))


def _titles(runs: list[Row]) -> list[str]:
    """For each run's settings: its game and mode, and all else that not every run shares."""
    varying = [
        key
        for key in sorted({key for run in runs for key in run} - {"K", "seed", "game.name", "mode"})
        if not key.startswith("estimator.") and len({repr(run.get(key)) for run in runs}) > 1
    ]
    return [
        f"{run['game.name'].capitalize()}, {run['mode']} mode"
        + "".join(f", {key}={run[key]}" for key in varying if key in run)
        for run in runs
    ]


def over_seeds(runs: list[Run], metric: str) -> str:
    """The mean ± standard deviation of the finished runs."""
    values = [value for run in runs if (value := run.final(metric)) is not None]
    spread = f" ± {stdev(values):.3f}" if len(values) > 1 else ""
    return f"{mean(values):.3f}{spread}" if values else ""


def _cell(runs: list[Run], metric: str) -> str:
    measured = sum(run.final(metric) is not None for run in runs)
    if not measured:
        return "unfinished" if not all(run.summary for run in runs) else "not measured" * bool(runs)
    count = f"{measured} of {len(runs)}" if measured < len(runs) else measured
    return f"{over_seeds(runs, metric)} ({count}{count_faults(runs)})"


def count_faults(runs: list[Run]) -> str:
    """Such as "; 2 collapsed; 1 declined". A collapsed run is not counted again."""
    summaries = [run.summary for run in runs if run.summary]
    collapsed = sum(bool(summary["collapse"]) for summary in summaries)
    declined = sum(bool(s.get("decline") and not s["collapse"]) for s in summaries)
    return f"; {collapsed} collapsed" * bool(collapsed) + f"; {declined} declined" * bool(declined)
