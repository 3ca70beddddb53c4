"""A run's folder: the only code that knows its files. docs/training.md describes them."""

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
from alft.compat import runs as compat
from alft.errors import InputError, TrainingFailed, faults_in, reason, warn
from alft.runs.config.compose import validate
from alft.runs.config.settings import Settings, defining

FORMAT_VERSION = 1
LOGS = ("metrics.jsonl", "eval.jsonl", "samples.jsonl")
TARGETS = "targets.jsonl"
"""A log that only the target game keeps."""
EVAL_PROMPTS, EVAL_SAMPLES = "eval_prompts.jsonl", "eval_samples.jsonl"
"""For each evaluation: every prompt's metrics, and a few prompts' traces."""
# A run may go on for longer. Its inputs may move, since their fingerprints are compared instead.
_OF_MODEL = {"model.name", "model.revision"}
_MAY_CHANGE = ("steps", *_OF_MODEL, "data.path", "data.held_out_path", "trainer.on_collapse")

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

    @property
    def has_empty_final(self) -> bool:
        return compat.has_empty_final(self.path)

    def require_free(self, resume: bool) -> None:
        if self.is_run:
            if not resume:
                raise InputError(
                    f"{self.path} already holds a run. Go on with it by resume=true, or choose "
                    "another output_dir."
                )
        elif self.path.is_file() or any(self.path.glob("[!.]*")):
            raise InputError(f"{self.path} is not empty, and is no run. Choose another output_dir.")

    def vllm_correction(self) -> str | None:
        """How the run weighs traces for vLLM's gap, whether that was set or was the default."""
        stored, record = self.read_config()
        if not stored["trainer"].get("use_vllm"):
            return None
        asked = stored["trainer"].get("vllm_importance_sampling_mode")
        return str(asked or record["vllm_correction"])

    def as_begun(self, settings: Settings) -> Settings:
        """A run goes on reading its files by the rules that it began with."""
        if not self.is_run or "reading" in settings.data.model_fields_set:
            return settings
        tree = settings.model_dump()
        tree["data"]["reading"] = self.read_config()[1]["reading"]
        return validate(tree)

    def require_same(self, settings: Settings, record: Row | None = None) -> None:
        """Refuse a resume with other settings or, given its `record`, with other inputs."""
        stored, earlier = self.read_config()
        if not any(self.path.glob("checkpoint-*")) and not any(map(self.rows, LOGS)):
            return  # It failed before it had logged anything, so it may start again.
        was, now = defining(stored), defining(settings.model_dump())
        sets = settings.data.held_out_sets
        may_change = {*_MAY_CHANGE, *(f"data.held_out_sets.{name}.path" for name in sets)}
        changes = []
        if record is not None:
            was["processes"], now["processes"] = earlier["processes"], record["processes"]
            if earlier["model"] != record["model"]:
                may_change -= _OF_MODEL
                if earlier["model"] != was["model.name"]:  # Older releases recorded only that.
                    commit = len(earlier["model"]) == 40 and earlier["model"]
                    hint = f" (to keep the first, set model.revision={commit})" if commit else ""
                    changes.append(f"the model has changed{hint}")
            if earlier["data"] != record["data"]:
                changes.append("the data has changed")
            for name, checksum in record["code"].items():
                if earlier["code"].get(name, checksum) != checksum:
                    warn(f"The code of {name} has changed since {self.path} began.")
        for key in sorted((was.keys() | now.keys()) - may_change):
            values = was.get(key), now.get(key)
            if values[0] != values[1] and not _spells_out_a_default(key, was, now, earlier):
                changes.append(f"{key} was {values[0]} and is now {values[1]}")
        if changes:
            raise InputError(
                f"Cannot resume {self.path}: {'; '.join(changes)}. Undo that, or choose another "
                f"output_dir. It was last run as: alft train {shlex.join(earlier['overrides'])}"
            )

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
        record = record | {"reading": settings.data.reading}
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
            settings = validate(content).model_dump()
            return settings, compat.todays_record(record, settings)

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
            log for log in (TARGETS, EVAL_PROMPTS, EVAL_SAMPLES) if (self.path / log).exists()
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
