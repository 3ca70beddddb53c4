"""Measure accuracy and collapse, just as training does.

alft eval runs/my-run                             with the run's own settings
alft eval runs/my-run/checkpoint-40 eval.samples=64 trainer.temperature=0.6
alft eval HUB_ID_OR_FOLDER data=gsm8k eval.prompts=null --save-samples samples.jsonl
alft eval samples.jsonl answers.strict=true       samples that already exist
"""

import argparse
from contextlib import ExitStack
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

from alft import storage
from alft.answers.groups import Group
from alft.cli import terminal
from alft.cli.inputs import add_settings, locate, read_samples
from alft.configs.run_settings import Settings
from alft.data.formats.files import SUFFIXES, format_of
from alft.errors import InputError, notice
from alft.processes import is_main
from alft.referee.metrics import metric_labels, with_interval
from alft.reporting.rollouts import write_rollouts
from alft.runs.config.building import game_columns
from alft.runs.config.compose import changed, compose, validate
from alft.runs.config.overrides import key_of
from alft.runs.records.folder import RunFolder
from alft.runs.records.held_out import held_out_metrics, named_sets, of_set

FORMAT_VERSION = 1
_SERVER_KEYS = ("trainer.vllm_mode", "trainer.vllm_server_")
_OTHER_DATA = {"data", "data.path", "data.hub_id"}
_SPLITTING = {"held_out_fraction", "split_by"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("target", nargs="?", help="a run, checkpoint, model or file of samples")
    add_settings(parser)
    parser.add_argument("--out", type=Path, metavar="FILE", help="by default, a new file in evals/")
    parser.add_argument("--save-samples", type=Path, metavar="FILE", help="a new .jsonl file")


def run(options: argparse.Namespace) -> None:
    target, overrides = options.target, options.overrides
    if target and "=" in target and not Path(target).exists():
        target, overrides = None, [target, *overrides]
    if not target and not overrides:
        raise InputError("Name a run, a checkpoint, a model or a file of samples to evaluate.")
    out = options.out or Path("evals") / f"{datetime.now():%Y-%m-%d_%H-%M-%S-%f}.json"
    if options.save_samples and options.save_samples.resolve() == out.resolve():
        raise InputError(f"--out and --save-samples are both {out}. Give each a file of its own.")

    is_file = target and (Path(target).is_file() or format_of(Path(target)) in SUFFIXES)
    measure = _score_file if is_file else partial(_sample_model, journal_folder=out.parent)
    with ExitStack() as claims:
        for path in filter(None, (out, options.save_samples)) if is_main() else ():
            claims.enter_context(storage.claimed(path))
        groups, protocol = measure(target, overrides, options.config_dir)
        if is_main():
            _write(groups, protocol, out, options.save_samples)


def _write(groups: list[Group], protocol: dict[str, Any], out: Path, samples: Path | None) -> None:
    metrics = held_out_metrics(groups)
    _print_metrics(groups, metrics)
    if "majority_gap" in metrics:
        print("\nMajority − sampled is what a coherence game can hope to gain.")
    storage.write_json(
        out, {"prompts": len(groups), "protocol": protocol, "metrics": metrics}, FORMAT_VERSION
    )
    print(f"\nWrote {out}")
    if samples:
        write_rollouts(samples, groups, protocol["answers"])
        print(f"Wrote {samples}")


def _print_metrics(groups: list[Group], metrics: dict[str, float]) -> None:
    """A column for each named set, or one for all the prompts."""
    columns = [
        (f"{name}, {len(members)} prompts", of_set(metrics, name), len(members))
        for name, members in named_sets(groups).items()
    ]
    corner = "Mean [95% interval]" if columns else f"{len(groups)} prompts"
    columns = columns or [("Mean [95% interval]", metrics, len(groups))]
    labels = metric_labels(metrics, every_pass=True)
    labels |= {"cut_off_rate": "Cut off", "unanimous_rate": "Unanimous groups"}
    terminal.print_table(
        [corner, *(title for title, _, _ in columns)],
        (
            [label, *(with_interval(own, name, size) for _, own, size in columns)]
            for name, label in labels.items()
            if name in metrics
        ),
    )


def _score_file(
    target: str, overrides: list[str], config_dir: Path | None
) -> tuple[list[Group], dict[str, Any]]:
    groups, columns, answers = read_samples(Path(target), overrides, config_dir)
    sizes = sorted({len(group.traces) for group in groups})
    if len(sizes) > 1:
        notice(f"The prompts have {sizes[0]} to {sizes[-1]} samples, and pass@k needs k from each.")
    return groups, {
        "samples_file": target,
        "samples": sizes,
        "label_columns": columns,
        "answers": answers.model_dump(),
    }


def _sample_model(
    target: str | None, overrides: list[str], config_dir: Path | None, journal_folder: Path
) -> tuple[list[Group], dict[str, Any]]:
    keys = set(map(key_of, overrides))
    run, weights = locate(Path(target).expanduser()) if target else (None, None)
    if run is not None:
        stored, record = run.anchored_settings(), run.read_config()[1]
        had_options = "options" in (run.summary() or {"data": {}})["data"]
        is_given = "answers.kind" in map(key_of, record["overrides"])
        is_usual = stored["answers"]["kind"] == ("choice" if had_options else "math")
        if keys & _OTHER_DATA and is_usual and not (is_given or stored["answers"]["function"]):
            stored["answers"]["kind"] = None  # It followed the run's data, and so follows this.
        if "trainer.temperature" in keys:
            stored["eval"]["temperature"] = None
        settings = changed(stored, overrides, config_dir)
        is_asked = any(key_of(line).startswith(_SERVER_KEYS) for line in overrides)
        if settings.trainer.get("vllm_mode") == "server" and not is_asked:
            settings.trainer["vllm_mode"] = "colocate"  # The run's server is gone, or is in use.
    else:
        settings = compose([*overrides, *([f"model.name={target}"] if target else [])], config_dir)
        if settings.data.name == "demo" and settings.model.name != "demo" and "data" not in keys:
            raise InputError(
                f"{settings.model.name} is not a run's folder. If it is a model, name data for it, "
                "such as data=gsm8k or data.path=FILE."
            )

    is_own_data = run is not None and not keys & _OTHER_DATA
    in_recipe = run is None and settings.data.model_dump(include=_SPLITTING, exclude_defaults=True)
    if not (is_own_data or in_recipe or keys & {f"data.{name}" for name in _SPLITTING}):
        settings.data.held_out_fraction = None  # Nobody asked for a part of this data.

    from alft.runs.evaluation import evaluate
    from alft.runs.prompts import from_files, prompts_of_run, untrained_prompts

    if run is None:
        prompts = partial(from_files, training=False)
    elif _asks_for_other_rows(settings, run, keys):
        prompts = partial(untrained_prompts, run, is_own_data)
    else:
        prompts = partial(prompts_of_run, run)
    return evaluate(settings, prompts, weights, run, journal_folder)


def _asks_for_other_rows(settings: Settings, run: RunFolder, keys: set[str]) -> bool:
    """Whether the overrides name data, or a game that reads a column which the run did not."""
    if any(key.partition(".")[0] == "data" for key in keys):
        return True
    return not game_columns(settings).keys() <= game_columns(validate(run.read_config()[0])).keys()
