"""Expand Hydra's sweep syntax into jobs, give each a folder, and check them all."""

import re
import zlib
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from itertools import count, product
from pathlib import Path

from alft.configs.run_settings import Settings, defining
from alft.errors import InputError, faults_in
from alft.runs.config.compose import GROUPS, compose, group_options, repeated
from alft.runs.config.overrides import is_plain_text, is_unquoted_prose, key_of, parse
from alft.runs.records.folder import Row, RunFolder


@dataclass
class Job:
    label: str
    """The swept values, as overrides."""
    overrides: list[str]
    settings: Settings
    folder: RunFolder

    @property
    def uses_server(self) -> bool:
        fields = self.settings.trainer
        return bool(fields.get("use_vllm")) and fields.get("vllm_mode") == "server"

    @property
    def is_finished(self) -> bool:
        return self.folder.is_finished(self.settings.steps)


@dataclass
class Combination:
    """One value of each override."""

    overrides: list[str]
    swept: list[str]
    """Those that have several values."""

    @property
    def label(self) -> str:
        return " ".join(self.swept) or "the job"

    def composed(self, config_dir: Path | None) -> Settings:
        with faults_in(self.label) if self.swept else nullcontext():
            return compose(self.overrides, config_dir)


def combinations(overrides: Sequence[str], config_dir: Path | None) -> list[Combination]:
    axes = [_values(override, config_dir) for override in overrides if key_of(override) != "resume"]
    return [
        Combination(list(lines), [n for n, axis in zip(lines, axes, strict=True) if len(axis) > 1])
        for lines in product(*axes)
    ]


def root_of(overrides: Sequence[str]) -> Path:
    """By default named after the overrides, so that the same command finds its own work."""
    named = compose([line for line in overrides if key_of(line) == "output_dir"]).output_dir
    root = Path(named or f"runs/sweep-{zlib.crc32(repr(sorted(overrides)).encode()):08x}")
    if (root := root.expanduser()).is_file() or RunFolder(root).is_run:
        raise InputError(
            f"output_dir={root} is a file or a single run. A sweep needs its own folder."
        )
    return root


def plan(
    overrides: Sequence[str], root: Path, samples_per_step: int | None, config_dir: Path | None
) -> list[Job]:
    """A job whose settings match a run in `root` gets that run's folder, whatever its name."""
    if samples_per_step is not None and "prompts_per_step" in map(key_of, overrides):
        raise InputError("--samples-per-step sets prompts_per_step. Give only one of them.")
    existing, stored = {}, []
    for folder in RunFolder.under(root):
        with suppress(InputError):  # It keeps its name, and the report tells of it.
            stored.append(folder.read_config())
            existing[_identity(stored[-1][0])] = folder
    jobs: dict[str, Job] = {}
    for combination in combinations(overrides, config_dir):
        lines, label = combination.overrides, " ".join(combination.swept)
        try:
            if samples_per_step is not None:
                size = compose(lines, config_dir).K
                lines.append(f"prompts_per_step={_prompts_for(samples_per_step, size)}")
            settings = _job_settings(lines, stored, config_dir)
        except InputError as error:
            raise InputError(f"{label}: {error}".removeprefix(": ")) from error
        identity = _identity(settings.model_dump())
        if identity not in jobs:
            taken = {job.folder for job in jobs.values()}
            folder = existing.get(identity) or _new_folder(root, label, taken)
            jobs[identity] = Job(label or "the job", lines, settings, folder)
        elif jobs[identity].label != (label or "the job"):
            raise InputError(
                f"{jobs[identity].label} and {label} differ in nothing that affects the result, "
                "so they would be one job."
            )
    return list(jobs.values())


def _job_settings(
    lines: list[str], runs: list[tuple[Row, Row]], config_dir: Path | None
) -> Settings:
    """A job that has been run with these very overrides keeps the settings that it stored."""
    for stored, record in runs:
        earlier = [o for o in record["overrides"] if key_of(o) not in ("output_dir", "resume")]
        if set(earlier) == set(lines):
            return repeated(stored, earlier, lines, config_dir)
    return compose(lines, config_dir)


def check(jobs: Sequence[Job], processes: int) -> None:
    """Every refusal that needs no model weights, for every job, before any of them starts."""
    from alft.runs.preflight import Preflight

    preflight, faults = Preflight(processes), []
    adds_jobs = not all(job.folder.has_begun for job in jobs)
    for job in jobs:
        # New jobs read the data files, and must not join old ones that had other rows.
        rows_from = None if adds_jobs else job.folder
        try:
            if not job.is_finished:
                preflight.check(job.settings, rows_from)
            if job.folder.is_run:
                now = job.folder.read_config()[1] | preflight.fingerprints(job.settings, rows_from)
                count = {} if job.is_finished else {"processes": processes}
                job.folder.require_same(job.settings, now | count)
        except InputError as error:
            faults.append((job.label, str(error)))
    if faults:
        examples = {message: label for label, message in reversed(faults)}
        lines = "".join(f"\n  {label}: {message}" for message, label in reversed(examples.items()))
        raise InputError(
            f"{len(faults)} of {len(jobs)} jobs cannot run, so none was started.{lines}"
        )


def require_own_servers(jobs: Sequence[Job]) -> None:
    """For jobs that run at one time. A vLLM server holds the weights of just one."""
    if sum(job.uses_server for job in jobs) > 1:
        raise InputError(
            "These jobs would overwrite one another's weights on the vLLM server. Pass --jobs 1, "
            "or set trainer.vllm_mode=colocate."
        )


def _values(override: str, config_dir: Path | None) -> list[str]:
    if is_unquoted_prose(override):
        return [override]
    try:
        parsed = parse(override)
    except InputError:
        if is_plain_text(override):
            return [override]
        raise
    if not parsed.is_sweep_override():
        return [override]
    key = key_of(override)
    if not parsed.is_discrete_sweep():
        raise InputError(f"{override} is not a list of values. Use a,b,c or range(start,stop).")
    if hasattr(parsed.value(), "filter"):
        if key not in GROUPS:
            raise InputError(
                f"{override}: glob chooses among a group's options: {', '.join(GROUPS)}."
            )
        values = parsed.value().filter(sorted(group_options(key, config_dir)))  # type: ignore[union-attr]
    else:
        values = list(parsed.sweep_string_iterator())
    if not values:
        raise InputError(f"{override} has no values.")
    return [f"{key}={value}" for value in values]


def _prompts_for(samples: int, group_size: int) -> int:
    if samples < group_size or samples % group_size:
        raise InputError(f"--samples-per-step {samples} is not a multiple of K={group_size}.")
    return samples // group_size


def _identity(settings: dict[str, object]) -> str:
    """A default that is spelt out makes no other job."""
    from alft.runs.config.arguments import trainer_defaults

    defaults = {f"trainer.{name}": value for name, value in trainer_defaults().items()}
    return repr(sorted((k, v) for k, v in defining(settings).items() if defaults.get(k, ...) != v))


def _new_folder(root: Path, label: str, taken: set[RunFolder]) -> RunFolder:
    stem = re.sub(r"[^\w.]+", "-", label.replace(" ", "_")).strip("-.")[-150:] or "run"
    folders = (RunFolder(root / (stem if n == 1 else f"{stem}_{n}")) for n in count(1))
    return next(
        folder for folder in folders if folder not in taken and not any(folder.path.glob("[!.]*"))
    )
