import json
from pathlib import Path

import pytest

from alft.reporting.comparison import read_runs, variants
from alft.runs.records.forecasts import load_forecasts
from tests.launching import QUICK

SETTINGS = [line for line in QUICK if not line.startswith("K=")]
ANSWERS = [["1"] * 12 + ["2"] * 8, ["1"] * 8 + ["2"] * 12, ["1"] * 20]


def samples(**columns):
    rows = (
        {"prompt": str(n), "completions": [f"#### {answer}" for answer in own]} | columns
        for n, own in enumerate(ANSWERS)
    )
    Path("samples.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    return "--samples", "samples.jsonl"


def rows():
    return [json.loads(line) for line in Path("rows.jsonl").read_text().splitlines()]


def test_a_file_of_samples_gives_a_row_for_each_job_and_advice(alft):
    grid = "estimator=aqp,plug_in", "K=32", "game.kl_weight=2,3"
    said = alft("forecast", *grid, *samples(gold="1"), "--out", "rows.jsonl", "--plot", "f.png").out
    by_job = {(row["estimator"], row["game.kl_weight"]): row for row in rows()}
    assert len(by_job) == 4 and Path("f.png").stat().st_size
    # At the optimum the shares are squared: 0.6 becomes 9/13. The unanimous prompt counts too.
    assert by_job["aqp", 2]["accuracy"] == pytest.approx((9 / 13 + 4 / 13 + 1) / 3, abs=0.002)
    assert by_job["aqp", 2]["optimum_distance"] < 0.002
    assert "aqp, KL weight 2: K=32" in said and "With half of the samples" in said
    assert max(map(len, said.splitlines())) <= 100
    assert "exists" in alft("forecast", *samples(), "--out", "rows.jsonl", code=2).err


def test_without_labels_it_gives_what_it_can(alft):
    alft("forecast", "K=4,8", *samples(), "--out", "rows.jsonl")
    assert all("answer_entropy" in row and "accuracy" not in row for row in rows())
    assert "needs labels" in alft("forecast", "estimator=aqp,gold", *samples(), code=2).err


def test_a_refusal_comes_before_any_sampling(alft):
    refused = alft("forecast", "trainer.commonness_weight=0,0.5", "output_dir=grid", code=2).err
    assert "commonness_weight=0.5" in refused and "cannot model" in refused
    assert not list(Path().rglob("*.jsonl"))


def test_it_samples_once_and_the_report_sets_it_beside_the_run(alft, train):
    command = "forecast", *SETTINGS, "K=4,8", "output_dir=grid", "-n", "8"
    assert "Kept the samples" in alft(*command).err
    first = load_forecasts(Path("grid"))
    assert "Using the samples" in alft(*command).err and load_forecasts(Path("grid")) == first
    train("output_dir=grid/run")
    found = variants(read_runs(Path("grid"))[0], first)
    assert [(v.name, len(v.runs), bool(v.forecast)) for v in found] == [
        ("K=4", 1, True),
        ("K=8", 0, True),
    ]
    assert "forecast" in alft("report", "grid").out
    for changes, is_for_it in (
        ({"trainer.learning_rate": 1.0}, True),
        ({"trainer.temperature": 0.3}, False),
        ({"trainer.voters": "reference"}, False),
        ({"eval.samples": 64}, False),
        ({"data.checksum": "other"}, False),
    ):
        assert first[0].is_for(found[0].runs[0].stored | changes) == is_for_it


def test_samples_are_not_kept_past_a_change_of_the_data(alft):
    for end in "12":
        Path("sums.csv").write_text("question\n" + "".join(f"{n}+1+{end}?\n" for n in range(9)))
        said = alft("forecast", *SETTINGS, "data.path=sums.csv", "output_dir=grid", "-n", "2").err
        assert "Kept the samples" in said


def test_options_make_every_job_read_letters(alft):
    row = {"question": "?", "options": ["x", "y"], "answer": "B", "completions": [*"BBBA"]}
    Path("samples.jsonl").write_text(json.dumps(row))
    alft("forecast", "K=16,32", "--samples", "samples.jsonl", "--out", "rows.jsonl")
    assert [row["accuracy"] for row in rows()] == pytest.approx([0.9, 0.9], abs=0.01)
