"""Compare the runs in a folder on one page, DIR/report.html. Unfinished runs are shown too.

alft report runs/grid                                      each against its untrained model
alft report runs/grid --baseline estimator=majority K=16   against other runs
"""

import argparse
from pathlib import Path

from alft import storage
from alft.cli import terminal
from alft.errors import InputError, harmless, warn
from alft.reporting import page, plotting
from alft.reporting.comparison import conditions, read_runs
from alft.reporting.differences import START, Comparison
from alft.reporting.trade_off import trade_off


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help="a sweep, a folder of runs, or one run")
    add("--baseline", nargs="+", default=[START], metavar="KEY=VALUE", help="or a run's name")
    add("--plot", type=Path, metavar="FILE", help="also save accuracy against collapse there")


def run(options: argparse.Namespace) -> None:
    folder = options.folder
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder.")
    if options.plot:
        plotting.require_picture_path(options.plot)
    runs, faults = read_runs(folder)
    for fault in faults:
        warn(f"Left out: {fault}")
    if not runs:
        raise InputError(f"{folder} holds no run that can be read.")
    comparison = Comparison(runs, options.baseline)
    if comparison.labels:
        _print_comparison(comparison)
    for ended in (run for run in runs if run.faults):
        print(harmless(f"{ended.name} {ended.status}."))
    for condition in conditions(runs):
        if (floor := condition.start("target_distance_floor")) is not None:
            print(
                f"{condition.title}: with as many samples, a perfect model would get {floor:.3f}."
            )
    html = page.render(folder.resolve().name, comparison, faults)
    storage.write_text(folder / "report.html", html)
    print(f"Wrote {folder / 'report.html'}")
    if options.plot:
        if (figure := trade_off(comparison)) is None:
            raise InputError("--plot needs a finished run whose held-out prompts have labels.")
        plotting.save(figure, options.plot)
        print(f"Wrote {options.plot}")


def _print_comparison(comparison: Comparison) -> None:
    columns = ["Seeds", *comparison.labels.values()]
    terminal.print_table(["Mean ± deviation over seeds", *columns], comparison.values())
    if rows := comparison.differences:
        print()
        terminal.print_table([comparison.title, *columns], rows)
    print("", *comparison.notes, sep="\n")
