"""Lists of right answers and checkers mean the same in training, `alft eval` and saved samples."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

from alft.runs.records.folder import RunFolder

NAMES = ("accuracy", "distinct_right_answers", "pass_at_4", "majority_accuracy")
RUN = RunFolder(Path("run"))


def metrics(path):
    found = json.loads(Path(path).read_text())["metrics"]
    return {name: found[name] for name in NAMES}


@pytest.mark.parametrize("right", ["data.label_list=any", "game.checker=tests.tiny.is_short"])
@pytest.mark.long
def test_a_run_resumes_and_is_measured_alike_everywhere(alft, train, right):
    answers = [[str(n), f"{n}.0"] for n in range(14)] if "label" in right else "1"
    rows = ({"question": f"{n}+1+2=", "answers": answers} for n in range(8))
    Path("sums.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    own = ["data.path=sums.jsonl", "data.held_out_fraction=0.5", "answers.pattern=(\\d+)"]
    own += ["game=diversity", "game.among=right", right]
    assert "diversity game among right answers" in (printed := train(*own)).err
    assert "The KL weight is 1." in printed.err and "Different right answers" in printed.out
    after, whole = RUN.summary()["after"], load_file("run/final/model.safetensors")
    assert 0 < after["accuracy"] < 1 < after["distinct_right_answers"]

    shutil.rmtree("run/checkpoint-4")
    Path("run/summary.json").unlink()
    train(*own, "resume=true")
    torch.testing.assert_close(load_file("run/final/model.safetensors"), whole, atol=0, rtol=0)

    alft("eval", "run", "--out", "a.json", "--save-samples", "samples.jsonl")
    alft("eval", "samples.jsonl", own[2], "--out", "b.json")
    assert metrics("a.json") == metrics("b.json") == {name: after[name] for name in NAMES}
    alft("report", "run")
    assert "Different right answers" in Path("run/report.html").read_text()


def test_a_file_of_samples_may_list_its_right_answers(alft):
    row = {"answers": ["2", "3", "4", "3.0"], "gold": [2, 3]}
    Path("samples.jsonl").write_text(json.dumps(row))
    assert "data.label_list=any" in alft("eval", "samples.jsonl", code=2).err
    alft("eval", "samples.jsonl", "data.label_list=any", "--out", "out.json")
    assert list(metrics("out.json").values()) == [0.75, 2, 1, 1]


def test_the_categories_are_asked_with_a_started_reply(alft):
    for name, category in (("train", "rope"), ("test", "herb")):
        row = {"category": category, "question": "Name one.", "answers": [["a", "b"], ["c"]]}
        Path(f"{name}.jsonl").write_text(json.dumps(row))
    asked = ["experiment=categories", "model.name=demo", "data.path=.", "data.chat=false"]
    alft("data", *asked, "--out", "rows.out")
    first = json.loads(Path("rows.out").read_text().splitlines()[0])
    assert first["prompt"] == (
        "Name one kind of snake. One kind of snake is cobra.\n\n"
        "Name one kind of cheese. One kind of cheese is cheddar.\n\n"
        "Name one kind of boat. One kind of boat is canoe.\n\n"
        "Name one kind of emotion. One kind of emotion is anger.\n\n"
        "Name one. One kind of rope is"
    )
    assert first["answer"] == ["a", "b", "c"] and first["spellings"] == [["a", "b"], ["c"]]
