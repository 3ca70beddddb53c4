"""Write a plain model from a run's LoRA adapter, and check that its outputs are the same.

alft merge runs/my-run                       writes runs/my-run/merged
alft merge runs/my-run/checkpoint-40 --out my-model
"""

import argparse
from pathlib import Path

from alft import storage
from alft.cli.inputs import require_run
from alft.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", type=Path, help="a run's folder, or one of its checkpoints")
    parser.add_argument("--out", type=Path, metavar="DIR", help="by default, merged/ in the run")


def run(options: argparse.Namespace) -> None:
    folder, weights = require_run(options.run)
    if not (weights / "adapter_config.json").exists():
        raise InputError(f"{weights} is a plain model already.")
    out = options.out or folder.path / "merged"
    with storage.claimed(out):
        from alft.runs.merging import merge

        error, effect = merge(folder, weights, out)
    print(
        f"Wrote {out}. Its log-probabilities are within {error:.1e} of the adapter's, which are up "
        f"to {effect:.2g} from the base model's."
    )
