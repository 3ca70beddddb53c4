"""The runs, checkpoints and files of samples that commands are given."""

import argparse
from pathlib import Path

from alft.answers import Group
from alft.configs.fields import Is
from alft.configs.run_settings import AnswerSettings, properties
from alft.data.columns.samples import have_options
from alft.errors import InputError, notice, warn
from alft.reporting.rollouts import read_labelled, saved_settings
from alft.runs.config.building import build_reader
from alft.runs.config.compose import changed, compose
from alft.runs.config.overrides import key_of
from alft.runs.records.folder import RunFolder
from alft.trainers import checkpoints


def _require_only_reading(overrides: list[str]) -> None:
    """For a file of samples, which no other setting could change."""
    for key in map(key_of, overrides):
        if Is.FOR_SAMPLES not in properties(key):
            raise InputError(f"{key} has no effect on a file of samples. Only answers.* does.")


def read_samples(
    path: Path, overrides: list[str], config_dir: Path | None
) -> tuple[list[Group], list[str], AnswerSettings]:
    """The groups, their columns of labels, and how they were read.

    The answers that alft saved with its samples stand, unless a setting asks to read them again.
    """
    _require_only_reading(overrides)
    if (folder := RunFolder(path.parent)).is_run:
        notice(f"Reading with the settings of the run in {folder.path}.")
        # The run's own encoding and columns are those of its data, and not of its samples.
        stored = folder.read_config()[0] | {"data": {"name": "file"}}
        settings = changed(stored, overrides, config_dir)
    else:
        settings = compose(overrides, config_dir)
    keys = {key for key in map(key_of, overrides) if key.startswith("answers.")}
    answers, as_saved = settings.answers, keys <= {"answers.similarity"}
    if as_saved:
        saved = saved_settings(path, settings.data.encoding)
        answers = answers.model_copy(update=saved)
    if not (as_saved and saved):
        answers.follow_data("all" if have_options(path, settings.data) else None)
    groups, columns = read_labelled(path, build_reader(answers), settings.data, as_saved)
    if keys and (answers.similarity or "answers.similarity" in keys):
        for group in groups:
            group.agreement = None
    if keys and answers.similarity:
        from alft.referee.similarity import Similarity

        (similarity := Similarity(answers.similarity)).mark(groups)
        similarity.mark_top_answer(groups)
    return groups, columns, answers


def locate(path: Path) -> tuple[RunFolder | None, Path | None]:
    """The run that a folder belongs to, and the weights that it stands for."""
    if RunFolder(path).is_run:
        saved = [*checkpoints.in_order(path), *path.glob("final")]
        if RunFolder(path).has_empty_final:
            raise InputError(f"{path}/final has no weights. A resume of the run writes them.")
        if not saved:
            raise InputError(f"{path} has saved no model yet.")
        run, path = RunFolder(path), saved[-1]
    elif not (run := RunFolder(path.resolve().parent)).is_run:
        return None, None
    elif not path.exists():
        names = ", ".join(found.name for found in checkpoints.in_order(run.path))
        raise InputError(f"{path} does not exist. The run's checkpoints are: {names or 'none'}.")
    if fault := checkpoints.damage(path):
        raise InputError(f"{path} is not a complete checkpoint: {fault}.")
    _warn_if_ruined(run, path)
    return run, path


def _warn_if_ruined(run: RunFolder, weights: Path) -> None:
    from alft.runs.records.outcome import faults

    summary = run.summary()
    if not summary:
        return
    is_checkpoint = weights in checkpoints.in_order(weights.parent)
    step = checkpoints.step_of(weights) if is_checkpoint else summary["steps"]
    found = faults(summary if step == summary["steps"] else summary | {"decline": None})
    healthy = (summary["collapse"] or {}).get("healthy_checkpoint")
    if found and step > (healthy or 0):
        advice = f" {run.healthy_weights(healthy)}" if summary["collapse"] else ""
        warn(f"{weights} is from a run that {', and '.join(found)}.{advice}")


def require_run(path: Path) -> tuple[RunFolder, Path]:
    run, weights = locate(path.expanduser())
    if run is None or weights is None:
        raise InputError(f"{path} is neither a run's folder nor one of its checkpoints.")
    return run, weights


def add_settings(parser: argparse.ArgumentParser, metavar: str = "KEY=VALUE") -> None:
    parser.add_argument("overrides", nargs="*", metavar=metavar, help="Hydra overrides")
    parser.add_argument(
        "--config-dir", type=Path, metavar="DIR", help="a folder with config groups of your own"
    )
