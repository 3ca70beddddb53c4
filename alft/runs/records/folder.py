"""A run's folder, with its settings, logs and summary. docs/training.md describes the files."""

import json
import os
import shlex
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from alft import storage
from alft.configs.fields import Is
from alft.configs.run_settings import Settings, defining, properties
from alft.errors import InputError, TrainingFailed, faults_in, reason, warn
from alft.runs.config.compose import validate
from alft.runs.migrations import migrate

FORMAT_VERSION = 1
LOGS = ("metrics.jsonl", "eval.jsonl", "samples.jsonl")
TARGETS = "targets.jsonl"
"""A log that only the target game keeps."""
EVAL_PROMPTS, EVAL_SAMPLES = "eval_prompts.jsonl", "eval_samples.jsonl"
"""For each evaluation: every prompt's metrics, and a few prompts' traces."""
TIMES = "times.jsonl"
"""The seconds that each step took, with any evaluation. No other log holds a timing."""
DATA_CHANGED = (
    "the data has changed, or is read by other rules than when the run began (see CHANGELOG.md)"
)

Row = dict[str, Any]


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @classmethod
    def under(cls, root: Path) -> list["RunFolder"]:
        """The runs at or below `root`."""
        runs = []
        for path, children, _ in os.walk(root):
            if (folder := cls(Path(path))).is_run:
                runs.append(folder)
                children.clear()
        return sorted(runs, key=lambda run: run.path)

    @property
    def is_run(self) -> bool:
        """True of a damaged run too, but not of any folder that happens to hold a config.yaml."""
        config = self.path / "config.yaml"
        return config.is_file() and (
            (self.path / LOGS[0]).exists() or b"format_version:" in config.read_bytes()
        )

    def is_finished(self, steps: int) -> bool:
        """Whether a run that was asked for this many steps has come to its end."""
        has_ended = self.summary() is not None and not self.has_empty_final
        return has_ended and self.read_config()[0]["steps"] == steps

    def healthy_weights(self, step: int | None) -> str:
        """A sentence on what is left of a collapsed run, whose last healthy checkpoint is this."""
        if step is None:
            return "No checkpoint is healthy, so keep to the model that it started from."
        return f"Its last healthy checkpoint is {self.path / f'checkpoint-{step}'}."

    @property
    def has_empty_final(self) -> bool:
        """The first release could end a sharded run so. Its last checkpoint has the weights."""
        final = self.path / "final"
        return final.is_dir() and not any(final.rglob("*.safetensors"))

    @property
    def has_begun(self) -> bool:
        """False for a run that failed before it had logged anything. That may start afresh."""
        return self.is_run and (any(self.path.glob("checkpoint-*")) or any(map(self.rows, LOGS)))

    def require_free(self, resume: bool) -> None:
        if self.is_run:
            if not resume:
                raise InputError(
                    f"{self.path} already holds a run. Go on with it by resume=true, or choose "
                    "another output_dir."
                )
        elif self.path.is_file() or any(self.path.glob("[!.]*")):
            raise InputError(f"{self.path} is not empty, and is no run. Choose another output_dir.")

    def require_same(self, settings: Settings, record: Row | None = None) -> None:
        """Refuse a resume with other settings or, given its `record`, with other inputs."""
        stored, earlier = self.read_config()
        if not self.has_begun:
            return
        was, now = defining(stored), defining(settings.model_dump())
        is_named_alike = all(was[key] == now[key] for key in ("model.name", "model.revision"))
        name = was["model.name"] if is_named_alike else None
        changes = self._changed_inputs(earlier, record, name) if record else []
        for key in sorted(was.keys() | now.keys()):
            is_free = properties(key) & (Is.RESUMABLE | Is.INPUT)
            is_same = was.get(key) == now.get(key) or _spells_out_a_default(key, was, now, earlier)
            if not (is_free or is_same):
                changes.append(f"{key} was {was.get(key)} and is now {now.get(key)}")
        if changes:
            raise InputError(
                f"Cannot resume {self.path}: {'; '.join(changes)}. Undo that, or choose another "
                f"output_dir. It was last run as: alft train {shlex.join(earlier['overrides'])}"
            )

    def _changed_inputs(self, was: Row, now: Row, unchanged_name: str | None) -> list[str]:
        """From two records' checksums. An early record has a Hub model's name in place of one."""
        changes = []
        if was["processes"] != now["processes"]:
            changes.append(f"processes was {was['processes']} and is now {now['processes']}")
        if was["model"] != now["model"] and was["model"] != unchanged_name:
            is_commit = len(was["model"]) == 40
            hint = f" (to keep the first, set model.revision={was['model']})" if is_commit else ""
            changes.append(f"the model has changed{hint}")
        if was["data"] != now["data"]:
            changes.append(DATA_CHANGED)
        for name, checksum in now["code"].items():
            if was["code"].get(name, checksum) != checksum:
                warn(f"The code of {name} has changed since {self.path} began.")
        return changes

    @contextmanager
    def claimed(self, resume: bool) -> Iterator[None]:
        """Keep other runs out. The system drops the lock if this process is killed."""
        is_new = not self.path.exists()
        self.path.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.path / ".lock")
        try:
            lock.acquire(timeout=0)
        except Timeout:
            raise InputError(f"Another run is using {self.path} now.") from None
        try:
            self.require_free(resume)
            yield
        finally:
            if is_new and not self.is_run:  # It never started, so it leaves nothing behind.
                with suppress(OSError):
                    (self.path / ".lock").unlink()
                    self.path.rmdir()
            lock.release()

    def write_config(self, settings: Settings, record: Row) -> None:
        content = {"format_version": FORMAT_VERSION, **settings.model_dump(), "record": record}
        text = yaml.safe_dump(content, sort_keys=False, allow_unicode=True)
        storage.write_text(self.path / "config.yaml", text)

    def read_config(self) -> tuple[Row, Row]:
        """The settings, with defaults for any that are newer than the run, and its record."""
        path = self.path / "config.yaml"
        try:
            content = yaml.safe_load(path.read_bytes())
        except (yaml.YAMLError, RecursionError) as error:
            raise InputError(f"{path} is damaged: {reason(error)}.") from error
        storage.require_version(path, content, FORMAT_VERSION)
        del content["format_version"]
        record = content.pop("record", {})
        with faults_in(f"{path} is damaged"):
            try:
                migrate(content, record)
            except (KeyError, TypeError, AttributeError) as error:
                raise InputError("a section is missing, or is no mapping.") from error
            return validate(content).model_dump(), record

    def anchored_settings(self) -> Row:
        """The settings, with a model that was named by a relative path found from anywhere."""
        stored, record = self.read_config()
        if (folder := record.get("model_folder")) and Path(folder).is_dir():
            stored["model"]["name"] = folder
        return stored

    def summary(self) -> Row | None:
        path = self.path / "summary.json"
        try:
            return storage.read_json(path, FORMAT_VERSION) if path.exists() else None
        except storage.NewerFormat:
            raise
        except InputError as error:
            raise InputError(f"{error} Delete it, and a resume writes it again.") from error

    def write_summary(self, summary: Row) -> None:
        storage.write_json(self.path / "summary.json", summary, FORMAT_VERSION)

    def append(self, log: str, row: Row) -> None:
        """On disk before it returns, so that no checkpoint can be ahead of the logs."""
        try:
            with (self.path / log).open("ab") as file:
                file.write(json.dumps(row).encode() + b"\n")
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise TrainingFailed(
                f"Could not write {self.path / log}: {error.strerror}. The run can be resumed."
            ) from error

    def rows(self, log: str) -> list[Row]:
        """A last line that a kill has cut short is left out."""
        path = self.path / log
        lines = path.read_bytes().split(b"\n")[:-1] if path.exists() else []
        rows = []
        for number, line in enumerate(lines, 1):
            try:
                rows.append(json.loads(line))
            except (ValueError, RecursionError) as error:
                raise InputError(f"{path}, line {number} is damaged: {reason(error)}.") from error
        return rows

    def rewind(self, step: int | None) -> None:
        """Forget what came after a checkpoint's step, or with None all that was logged."""
        others = (
            log
            for log in (TARGETS, EVAL_PROMPTS, EVAL_SAMPLES, TIMES)
            if (self.path / log).exists()
        )
        kept = {
            log: [] if step is None else [row for row in self.rows(log) if row["step"] <= step]
            for log in (*LOGS, *others)
        }
        (self.path / "summary.json").unlink(missing_ok=True)
        for log, rows in kept.items():
            storage.write_text(self.path / log, "".join(json.dumps(row) + "\n" for row in rows))


def _spells_out_a_default(key: str, was: Row, now: Row, record: Row) -> bool:
    """Whether a field of the trainer is named on one side only, and has its default there."""
    section, _, name = key.partition(".")
    if section != "trainer" or (key in was and key in now):
        return False
    from alft.runs.config.arguments import trainer_defaults

    defaults = trainer_defaults() | record["trainer"]
    return name in defaults and defaults[name] == (was | now)[key]
