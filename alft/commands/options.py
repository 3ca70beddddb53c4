"""What several commands share: their arguments, and the reading of a file of samples."""

import argparse
from pathlib import Path

from alft.answers import Group
from alft.errors import InputError
from alft.reporting.rollouts import read_labelled, saved_settings
from alft.runs.config.building import build_reader
from alft.runs.config.overrides import key_of
from alft.runs.config.settings import AnswerSettings, Settings

_FOR_SAMPLES = ("data.encoding", "data.label_", "data.ignore_", "data.decimal", "data.option_")


def add_settings(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="Hydra overrides")
    parser.add_argument(
        "--config-dir", type=Path, metavar="DIR", help="a folder with config groups of your own"
    )


def require_only_reading(overrides: list[str]) -> None:
    """For a file of samples, which no other setting could change."""
    for key in map(key_of, overrides):
        if not key.startswith(("answers.", *_FOR_SAMPLES)):
            raise InputError(f"{key} has no effect on a file of samples. Only answers.* does.")


def read_samples(
    path: Path, settings: Settings, overrides: list[str]
) -> tuple[list[Group], list[str], AnswerSettings]:
    """The groups, their columns of labels, and how they were read.

    The answers that alft saved with its samples stand, unless a setting asks to read them again.
    """
    keys = {key for key in map(key_of, overrides) if key.startswith("answers.")}
    answers, as_saved = settings.answers, keys <= {"answers.similarity"}
    if as_saved:
        saved = saved_settings(path, settings.data.encoding)
        answers = answers.model_copy(update=saved | {"function": None})
    groups, columns = read_labelled(path, build_reader(answers), settings.data, as_saved)
    is_compared = bool(answers.similarity and keys)
    for group in groups if is_compared or "answers.similarity" in keys else ():
        group.agreement = None
    if answers.similarity and is_compared:
        from alft.referee.similarity import Similarity

        (similarity := Similarity(answers.similarity)).mark(groups)
        similarity.mark_top_answer(groups)
    return groups, columns, answers
