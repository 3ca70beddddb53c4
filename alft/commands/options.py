"""The arguments that several commands share."""

import argparse
from pathlib import Path


def add_settings(parser: argparse.ArgumentParser, metavar: str = "KEY=VALUE") -> None:
    parser.add_argument("overrides", nargs="*", metavar=metavar, help="Hydra overrides")
    parser.add_argument(
        "--config-dir", type=Path, metavar="DIR", help="a folder with config groups of your own"
    )
