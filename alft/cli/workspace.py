"""Build the wandb workspace that compares collapse and accuracy by estimator and K.

alft workspace --entity MY_TEAM --project alft
alft workspace --out workspace.json            with no account
"""

import argparse
import os
from pathlib import Path

from alft import storage
from alft.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--entity", default=os.environ.get("WANDB_ENTITY"), help="by default, yours"
    )
    parser.add_argument("--project", default=os.environ.get("WANDB_PROJECT", "alft"))
    parser.add_argument(
        "--out", type=Path, metavar="FILE", help="write it as JSON and upload nothing"
    )


def run(options: argparse.Namespace) -> None:
    import wandb

    from alft.reporting.wandb_workspace import as_json, build_workspace

    if options.out:
        storage.write_text(
            options.out, as_json(build_workspace(options.entity or "", options.project))
        )
        print(f"Wrote {options.out}")
        return
    if not wandb.login(prompt=False, verify=False):
        raise InputError("wandb is offline or not logged in. Run `wandb login`, or use --out FILE.")
    try:
        entity = options.entity or wandb.Api().default_entity
        print(build_workspace(entity, options.project).save().url)
    except wandb.Error as error:
        raise InputError(f"wandb did not save the workspace: {error}") from error
