"""Fine-tune a model by an answer-level game. With no settings, run the demo.

alft train
alft train experiment=gsm8k_cpu data.path=my/gsm8k
alft train model.name=HUB_ID_OR_FOLDER data.path=prompts.jsonl estimator=kl_log K=8
accelerate launch -m alft.train experiment=math output_dir=runs/math resume=true
"""

import argparse
import shlex
import textwrap
from pathlib import Path
from typing import Any

import yaml

from alft.cli import terminal
from alft.cli.inputs import add_settings
from alft.configs.run_settings import Settings
from alft.errors import InputError, notice
from alft.runs.config.building import build_estimator
from alft.runs.config.compose import compose, repeated
from alft.runs.config.overrides import key_of, value_of
from alft.runs.records.folder import RunFolder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_settings(parser)
    parser.add_argument("--show", action="store_true", help="print all settings and leave")


def run(options: argparse.Namespace) -> int:
    settings = _settings(options.overrides, options.config_dir)
    if options.show:
        _show(settings)
        return 0
    _check_before_imports(settings)
    if settings.data.name == "demo":
        notice(
            "The task is synthetic: sums of three digits. It shows the method, not real reasoning."
        )

    from alft import processes
    from alft.runs import training

    folder = training.run(settings, options.overrides)
    if not processes.is_main():
        return 0
    summary = folder.summary() or {}
    _print_metrics(summary)
    print(f"\nRun folder: {folder.path}")
    return _print_faults(folder, summary, settings)


def _settings(overrides: list[str], config_dir: Path | None) -> Settings:
    """A command that is repeated to resume a run gets that run's stored settings."""
    given = {key_of(line): line for line in overrides}
    if {"resume", "output_dir"} <= given.keys():
        folder = RunFolder(Path(str(value_of(given["output_dir"]))).expanduser())
        if value_of(given["resume"]) is True and folder.has_begun:
            stored, record = folder.read_config()
            return repeated(stored, record["overrides"], overrides, config_dir)
    return compose(overrides, config_dir)


def _show(settings: Settings) -> None:
    from alft.runs.config.arguments import trainer_defaults

    print(yaml.safe_dump(settings.model_dump(), sort_keys=False, allow_unicode=True), end="")
    rest = {k: v for k, v in trainer_defaults().items() if k not in settings.trainer}
    print("  # The rest are GameGRPOConfig's defaults.")
    print(textwrap.indent(yaml.safe_dump(rest), "  "), end="")


def _check_before_imports(settings: Settings) -> None:
    build_estimator(settings.estimator)
    if settings.resume and settings.output_dir is None:
        raise InputError("resume=true needs output_dir, the folder of the run.")
    if settings.output_dir is not None:
        folder = RunFolder(Path(settings.output_dir).expanduser())
        folder.require_free(settings.resume)
        if folder.is_run:
            folder.require_same(settings)


def _print_metrics(summary: dict[str, Any]) -> None:
    from alft.runs.records.held_out import of_set

    data, moments = summary["data"], (summary["before"], summary["after"])
    if summary["after"] and "held_out_sets" not in data:
        kind = "trained" if data["train_on_held_out"] else "held-out"
        _print_change(kind, data["held_out_prompts"], *moments)
    for name, prompts in data.get("held_out_sets", {}).items():
        if prompts:
            _print_change(name, prompts, *(of_set(metrics, name) for metrics in moments))


def _print_faults(folder: RunFolder, summary: dict[str, Any], settings: Settings) -> int:
    """Returns the exit code."""
    from alft.runs.records import outcome

    for fault in outcome.faults(summary):
        print(f"The run {fault}.")
    if not summary["collapse"]:
        return 0
    print(folder.healthy_weights(summary["collapse"]["healthy_checkpoint"]))
    if not settings.stops_on_collapse:
        return 0
    print(
        "To go on regardless, repeat the command with "
        f"output_dir={shlex.quote(str(folder.path))} resume=true trainer.on_collapse=warn"
    )
    return outcome.COLLAPSED


def _print_change(kind: str, prompts: int, before: dict[str, Any], after: dict[str, Any]) -> None:
    from alft.referee.metrics import change_rows

    print()
    interval = " [95% interval]" * (prompts > 1)
    terminal.print_table(
        [f"{prompts} {kind} prompt{'s' * (prompts > 1)}", f"Before{interval}", f"After{interval}"],
        change_rows(before, after, prompts),
    )
