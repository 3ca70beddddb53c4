"""The arguments that several commands share."""

import argparse
from pathlib import Path

from alft.errors import InputError
from alft.runs.config.overrides import key_of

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
