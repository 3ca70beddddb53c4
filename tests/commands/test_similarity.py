"""A similarity means the same in training, after a resume, in `alft eval` and in saved samples."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

from alft.runs.records.folder import RunFolder

NAMES = ("answer_entropy", "distinct_answers", "collision", "top_answer_share", "majority_accuracy")
ALIKE = "answers.similarity=tests.tiny.alike"


def metrics(alft, *arguments):
    alft("eval", *arguments, "--out", "out.json")
    found = json.loads(Path("out.json").read_text())["metrics"]
    Path("out.json").unlink()
    return {name: found[name] for name in NAMES}


@pytest.mark.long
def test_a_run_resumes_and_is_measured_alike_everywhere(alft, train):
    run = RunFolder(Path("run"))
    assert "counting by tests.tiny.alike" in train(ALIKE, "game=diversity").err
    after, logs = run.summary()["after"], run.rows("metrics.jsonl")
    whole = load_file("run/final/model.safetensors")
    shutil.rmtree("run/checkpoint-4")
    Path("run/summary.json").unlink()
    train(ALIKE, "game=diversity", "resume=true")
    torch.testing.assert_close(load_file("run/final/model.safetensors"), whole, atol=0, rtol=0)
    assert run.rows("metrics.jsonl") == logs

    due = pytest.approx({name: after[name] for name in NAMES}, abs=1e-5)
    assert metrics(alft, "run", "--save-samples", "samples.jsonl") == due
    assert metrics(alft, "samples.jsonl") == due
    assert metrics(alft, "samples.jsonl", ALIKE) == due
    exact = metrics(alft, "samples.jsonl", "answers.similarity=null")
    assert exact["distinct_answers"] > after["distinct_answers"]
    alft("report", "run")
    assert "Counted with" in Path("run/report.html").read_text()


def test_alft_answers_shows_what_was_counted_together(alft):
    Path("samples.jsonl").write_text(json.dumps({"answers": ["b", "b", "a", "z"]}))
    printed = alft("answers", "samples.jsonl", "answers.kind=exact", ALIKE).out
    assert "    2  b\n         0.50 with a\n    1  a\n         0.33 with b\n    1  z\n" in printed


def test_a_runs_own_samples_are_compared_as_it_compared_them(alft, train):
    train("answers.kind=exact", "steps=1", "eval.prompts=0")
    row = json.loads(Path("run/samples.jsonl").read_text()) | {"answers": ["1.0", "1", "01", "1"]}
    Path("copy.jsonl").write_text(json.dumps(row))
    del row["compared_by"]  # As older releases wrote it.
    Path("run/samples.jsonl").write_text(json.dumps(row))
    for file in ("copy.jsonl", "run/samples.jsonl"):
        alft("eval", file, "--out", f"{file}.json")
        assert json.loads(Path(f"{file}.json").read_text())["metrics"]["distinct_answers"] == 3


def test_saved_answers_stand_unless_they_are_read_again(alft):
    row = {"completions": ["Oak, 1", "oak 2"], "answers": ["Oak", "oak"], "gold": "OAK"}
    row |= {"counts": [2, 2], "advantages": [0, 0], "compared_by": {"kind": "text"}}
    Path("samples.jsonl").write_text(json.dumps(row | {"format_version": 1}))
    assert "2  Oak (1)  |  oak (1)  [label]" in alft("answers", "samples.jsonl").out
    assert metrics(alft, "samples.jsonl")["majority_accuracy"] == 1
    assert metrics(alft, "samples.jsonl", "answers.kind=math")["distinct_answers"] == 2
