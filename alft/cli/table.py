"""Print reward tables with their certificates, export them, and plot them.

alft table                                       the default table for K=16
alft table aqp monotone kl_log -K 8 --plot tables.png
alft table aqp:bias_ratio=4 --samples 31 --out aqp.json
"""

import argparse
import csv
import io
from dataclasses import asdict
from pathlib import Path

from alft import storage
from alft.cli import terminal
from alft.errors import InputError
from alft.estimators import Estimator
from alft.estimators.base import checked_table
from alft.estimators.certificate import TOO_NOISY
from alft.estimators.group_tables import require_group_size
from alft.estimators.naming import SYNTAX, parse_estimator

FORMAT_VERSION = 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("estimators", nargs="*", metavar="ESTIMATOR", help=SYNTAX)
    size = parser.add_mutually_exclusive_group()
    size.add_argument(
        "-K",
        "--K",
        type=int,
        default=16,
        help="the group size; the table is for the K − 1 other traces",
    )
    size.add_argument("-n", "--samples", type=int, help="or the number of samples itself")
    parser.add_argument("--out", type=Path, metavar="FILE", help="write a .json or .csv file")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw a .png, .svg or .pdf file")


def run(options: argparse.Namespace) -> None:
    require_group_size(options.K)
    samples = options.K - 1 if options.samples is None else options.samples
    names = [name for word in options.estimators or ["aqp"] for name in terminal.split_list(word)]
    estimators = {name: parse_estimator(name) for name in names}
    if options.out and options.out.suffix.lower() not in (".json", ".csv"):
        raise InputError(f"--out {options.out} must end in .json or .csv.")
    if options.plot:
        from alft.reporting import plotting, table_plots

        plotting.require_picture_path(options.plot)

    tables = [checked_table(estimator, samples).tolist() for estimator in estimators.values()]
    certificates = [asdict(estimator.certificate(samples)) for estimator in estimators.values()]
    terminal.print_table(
        [f"Hits of {samples}", *estimators], zip(range(samples + 1), *tables, strict=True)
    )
    print()
    terminal.print_table(
        ["Certificate", *estimators],
        (
            [key.replace("_", " "), *(c[key] for c in certificates)]
            for key in list(certificates[0])[1:]
        ),
    )
    for name, certificate in zip(estimators, certificates, strict=True):
        if certificate["bias_ratio"] and certificate["noise"] > TOO_NOISY:
            print(f"\n{name} is too noisy to learn from at this size. Use aqp or monotone.")
    if options.out:
        _export(options.out, estimators, samples)
        print(f"\nWrote {options.out}")
    if options.plot:
        plotting.save(table_plots.compare(estimators, samples), options.plot)
        print(f"\nDrew {options.plot}")


def _export(path: Path, estimators: dict[str, Estimator], samples: int) -> None:
    tables = {name: checked_table(e, samples).tolist() for name, e in estimators.items()}
    if path.suffix.lower() == ".json":
        records = [
            {"estimator": name, **asdict(estimator.certificate(samples)), "entries": tables[name]}
            for name, estimator in estimators.items()
        ]
        storage.write_json(path, {"tables": records}, FORMAT_VERSION)
    else:
        text = io.StringIO()
        csv.writer(text).writerows(
            [["hits", *tables], *zip(range(samples + 1), *tables.values(), strict=True)]
        )
        storage.write_text(path, text.getvalue())
