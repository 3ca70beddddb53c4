"""Say where each job of a sweep would end, from samples of the untrained model, with no training.

  alft forecast estimator=aqp,plug_in K=4,8,16 game.kl_weight=2,3 output_dir=runs/study
  alft forecast estimator=aqp,kl_log K=4,16 --samples samples.jsonl --out rows.jsonl

It takes the overrides of `alft sweep`. In the same folder, the report then draws the forecast
beside the runs.
"""

import argparse
import json
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from tqdm.auto import tqdm

from alft import storage
from alft.cli import terminal
from alft.cli.inputs import add_settings
from alft.configs.data_settings import DataSettings
from alft.configs.run_settings import Settings, flatten
from alft.data.columns.samples import have_options
from alft.errors import InputError, notice
from alft.processes import is_main
from alft.reporting import advice, plotting
from alft.reporting.comparison import variants
from alft.reporting.rollouts import read_labelled, saved_settings, write_rollouts
from alft.reporting.trade_off import trade_off
from alft.runs import forecasting
from alft.runs.config.building import build_reader
from alft.runs.config.overrides import key_of
from alft.runs.records.forecasts import checksums, save_forecasts
from alft.runs.sweeps import plan


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_settings(parser)
    add = parser.add_argument
    add("--samples", type=Path, metavar="FILE", help="the untrained model's, if you have them")
    add("-n", type=int, default=128, help="otherwise, draw so many for each prompt (default: 128)")
    add("--out", type=Path, metavar="FILE", help="a new .jsonl file, with a row for each job")
    add("--plot", type=Path, metavar="FILE", help="by default forecast.png in the sweep's folder")
    add("--x", metavar="KEY", help="the swept setting along the picture's axis; by default K")
    add("--samples-per-step", type=int, help="as for a sweep; it changes no forecast")


def run(options: argparse.Namespace) -> None:
    if options.n < 2:
        raise InputError(f"-n must be at least 2; got {options.n}.")
    root = plan.root_of(options.overrides)
    plot = options.plot or root / "forecast.png"
    plotting.require_picture_path(plot)
    overrides = [line for line in options.overrides if key_of(line) not in ("output_dir", "seed")]
    combinations = plan.combinations(overrides, options.config_dir)
    jobs = [(own.label, own.composed(options.config_dir)) for own in combinations]
    if options.samples and len({forecasting.start_of(job, {}) for _, job in jobs}) > 1:
        raise InputError("These jobs have different models or prompts, and --samples is of one.")

    with storage.claimed(options.out) if options.out and is_main() else nullcontext():
        found = forecasting.forecasts(jobs, _inputs(options), partial(_samples, options, root))
        forecasts = list(tqdm(found, "Forecasting", len(jobs), leave=False, disable=None))
        if not is_main():
            return
        save_forecasts(root, forecasts)
        shown = variants([], forecasts)
        terminal.print_table(*advice.table(shown), fit=True)
        print("", *advice.paragraphs(shown), sep="\n")
        plotting.save(trade_off(shown, options.x), plot)
        print(f"Drew {plot}")
        if options.out:
            rows = (
                _swept_values(settings, own.swept) | forecast.after
                for (_, settings), own, forecast in zip(jobs, combinations, forecasts, strict=True)
            )
            storage.write_text(options.out, "".join(json.dumps(row) + "\n" for row in rows))
            print(f"Wrote {options.out}")


def _swept_values(settings: Settings, swept: list[str]) -> dict[str, object]:
    """A group's option has no key among the settings, so it stands as it was typed."""
    values = flatten(settings.model_dump())
    return {key_of(line): values.get(key_of(line), line.partition("=")[2]) for line in swept}


def _inputs(options: argparse.Namespace) -> Callable[[Settings], dict[str, Any]]:
    """With a file of samples, no model or data is looked at."""
    if options.samples:
        return lambda _: {}
    from alft.runs.preflight import Preflight

    preflight = Preflight(1)
    return lambda settings: checksums(preflight.fingerprints(settings))


def _samples(
    options: argparse.Namespace, root: Path, settings: Settings, start: str
) -> forecasting.Samples:
    path = options.samples or root / f"samples-{start}-{options.n}.jsonl"
    if not (options.samples or path.exists()):
        groups, answers = forecasting.sample_start(settings, options.n)
        if is_main():
            write_rollouts(path, groups, answers.model_dump())
            notice(f"Kept the samples in {path}.")
        return groups, answers
    notice(f"Using the samples in {path}.")
    source = settings.data if options.samples else DataSettings.model_validate({"name": "file"})
    saved = saved_settings(path, source.encoding)
    if options.samples and any(key_of(line).startswith("answers.") for line in options.overrides):
        saved = {}
    answers = settings.answers.model_copy(update=saved)
    if not saved:
        answers.follow_data("all" if have_options(path, source) else None)
    return read_labelled(path, build_reader(answers), source, as_saved=bool(saved))[0], answers
