"""Compare the runs in a folder on one page, DIR/report.html. Unfinished runs are shown too.

alft report runs/grid                                      each against its untrained model
alft report runs/grid --baseline estimator=majority K=16   against other runs
"""

import argparse
import textwrap
from pathlib import Path

from alft import storage
from alft.cli import terminal
from alft.errors import InputError, harmless, warn
from alft.reporting import naming, page, plotting
from alft.reporting.comparison import read_runs
from alft.reporting.differences import START, Comparison
from alft.reporting.trade_off import axis_of, trade_off
from alft.runs.records.forecasts import load_forecasts


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help="a sweep, a folder of runs, or one run")
    add("--baseline", nargs="+", default=[START], metavar="KEY=VALUE", help="or a run's name")
    add("--plot", type=Path, metavar="FILE", help="also save the opening picture there")
    add("--x", metavar="KEY", help="the swept setting along the pictures' axis; by default K")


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
    comparison = Comparison(runs, options.baseline, load_forecasts(folder))
    axis_of(comparison.drawn, options.x)  # It refuses a key that was not swept.
    if comparison.labels:
        _print_comparison(comparison)
    for ended in (run for run in runs if run.faults):
        print(harmless(f"{ended.name} {ended.status}."))
    floors = {run.final("target_distance_floor", "after") for run in runs} - {None}
    for floor in sorted({f"{floor:.3f}" for floor in floors}):
        print(f"With as many samples, a perfect model would get a distance of {floor}.")
    html = page.render(folder.resolve().name, comparison, faults, options.x)
    storage.write_text(folder / "report.html", html)
    print(f"Wrote {folder / 'report.html'}")
    if options.plot:
        if not comparison.labels:
            raise InputError("--plot needs a finished run with held-out prompts.")
        plotting.save(trade_off(comparison.drawn, options.x), options.plot)
        print(f"Wrote {options.plot}")


def _print_comparison(comparison: Comparison) -> None:
    columns = ["Seeds", *comparison.labels.values()]
    tables = [
        (["Mean ± deviation over seeds", *columns], comparison.values()),
        ([comparison.title, *columns], comparison.differences),
        comparison.costs(),
    ]
    for header, rows in tables:
        if rows:
            terminal.print_table(*naming.filled_columns(header, rows), fit=True)
            print()
    for note in comparison.notes:
        print(textwrap.fill(note, terminal.WIDTH))
