import csv
import json
import re
from pathlib import Path

import pytest

from alft.estimators import get_estimator
from alft.reporting.table_plots import frontier

PNG = b"\x89PNG"


def test_tables_are_printed_and_exported_to_the_last_digit(alft):
    names = ["aqp:bias_ratio=4", "polynomial:coefficients=[1,2]"]
    tables = [
        get_estimator("aqp", bias_ratio=4).table(7),
        get_estimator("polynomial", coefficients=[1, 2]).table(7),
    ]
    assert "second moment" in alft("table", *names, "-K", "8", "--out", "t.json").out
    records = json.loads(Path("t.json").read_text())["tables"]
    assert [record["entries"] for record in records] == [table.tolist() for table in tables]
    assert records[0]["bias_ratio"] <= 4.0001
    alft("table", ",".join(names), "--samples", "7", "--out", "t.csv", "--plot", "t.png")
    header, *rows = csv.reader(Path("t.csv").read_text().splitlines())
    assert header == ["hits", *names]
    assert [float(row[1]) for row in rows] == tables[0].tolist()
    assert Path("t.png").read_bytes().startswith(PNG)


def test_the_drawn_frontier_never_rises():
    biases, moments = zip(*frontier(7), strict=True)
    assert list(biases) == sorted(biases) and list(moments) == sorted(moments, reverse=True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("table -K 300", "from 2 to 256"),
        ("table majority", "baseline"),
        ("table aqp:bias_ratio", "Cannot read the estimator"),
        ("table aqp:bias_budget=1e-9", "The least that it can meet"),
        ("table --out t.txt", ".json or .csv"),
        ("table --plot t.txt", ".png"),
        ("simulate -K four", "whole numbers"),
        ("simulate --mode papr", "Did you mean 'paper'"),
        ("simulate missing.jsonl", "No such file"),
        ("simulate --kl-weight 0", "above 0"),
    ],
)
def test_bad_arguments_are_refused(alft, arguments, message):
    assert message in alft(*arguments.split(), code=2).err


def distances(out):
    return {
        (name, mode): value
        for name, mode, value in re.findall(r"(\w+) +(unbiased|paper) +\d+ +(\S+)", out)
    }


def test_simulate_gives_no_distance_where_it_has_no_certificate(alft):
    arguments = (
        "--game coherence --kl-weight 0.3 --estimator euclidean,aqp --mode unbiased --steps 50"
    )
    found = distances(alft("simulate", *arguments.split()).out)
    assert found["euclidean", "unbiased"] == "-" and float(found["aqp", "unbiased"]) < 0.2
    assert Path("simulation.png").read_bytes().startswith(PNG)


@pytest.mark.slow
def test_on_real_answers_the_default_ends_much_nearer_than_the_plain_log(alft, shared):
    files = sorted((shared / "data" / "rollouts").glob("math500_answers_*.jsonl"))
    found = distances(alft("simulate", *files, "--estimator", "aqp,kl_log").out)
    default = float(found["aqp", "unbiased"])
    assert default < 0.01 and float(found["kl_log", "paper"]) > 4 * default
