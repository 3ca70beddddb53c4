"""Paraphrases from files, and the recipe that uses them."""

import json
from pathlib import Path

import pandas as pd
import pytest

from alft.answers.short import capitalised_word
from alft.runs.config.compose import compose
from alft.runs.prompts import from_files
from alft.runs.records.folder import RunFolder
from tests import tiny

ROWS = [
    {"prompt": "1+2+3=", "paraphrases": ["3+2+1=", "2+1+3, or 'six'="]},
    {"prompt": "1+1+1=", "paraphrases": []},
    {"prompt": "2+2+3=", "paraphrases": ["3+2+2="]},
]
AS_TEXT = [row | {"paraphrases": json.dumps(row["paraphrases"])} for row in ROWS]
WRITERS = {
    "rows.jsonl": lambda path: path.write_text("\n".join(map(json.dumps, ROWS))),
    "rows.json": lambda path: path.write_text(json.dumps(ROWS)),
    "text.csv": lambda path: pd.DataFrame(AS_TEXT).to_csv(path, index=False),
    "pandas.tsv": lambda path: pd.DataFrame(ROWS).to_csv(path, sep="\t"),
    "rows.parquet": lambda path: pd.DataFrame(ROWS).to_parquet(path),
}
FACTS = ["experiment=facts", "model=demo", "model.name=demo", "data.path=rows.jsonl"]


def prompts(*settings):
    return from_files(compose(["experiment=facts", *settings]), tiny.tokenizer())


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_keeps_them_and_the_template_wraps_each(tmp_path, name):
    WRITERS[name](tmp_path / name)
    own = [f"data.path={tmp_path / name}", "data.held_out_fraction=0"]
    found = prompts(*own, "data.template='Q: {question}'").train["paraphrases"]
    assert list(found) == [[f"Q: {text}" for text in row["paraphrases"]] for row in ROWS]


def test_a_prompt_that_is_held_out_in_another_wording_is_not_trained_on(tmp_path):
    WRITERS["rows.jsonl"](tmp_path / "train.jsonl")
    (tmp_path / "test.jsonl").write_text('{"prompt": "3+2+1="}')
    assert list(prompts(f"data.path={tmp_path}").train["prompt"]) == ["1+1+1=", "2+2+3="]


@pytest.mark.parametrize(("used", "times"), [("false", 1), ("true", 0)])
def test_unused_paraphrases_are_pointed_out_once_for_all_files(alft, used, times):
    WRITERS["rows.jsonl"](Path("train.jsonl"))
    Path("test.jsonl").write_text('{"prompt": "4+2+1=", "paraphrases": ["1+2+4="]}')
    said = alft("data", "data.path=.", f"trainer.paraphrases={used}")
    assert (said.out + said.err).count("set trainer.paraphrases=true") == times


@pytest.mark.parametrize("cell", ["a | b", 7, [""], [["a"]]])
def test_a_cell_that_is_no_list_of_wordings_is_refused_with_its_line(train, cell):
    Path("bad.jsonl").write_text(json.dumps({"prompt": "1+1+1=", "paraphrases": cell}))
    said = train("data.path=bad.jsonl", "trainer.paraphrases=true", code=2).err
    assert "bad.jsonl, line 1, in 'paraphrases'" in said


def test_the_recipe_runs_with_no_labels_and_no_evaluation(alft, train):
    WRITERS["rows.jsonl"](Path("rows.jsonl"))
    train(*FACTS, "eval.prompts=0", "data.held_out_fraction=0")
    assert RunFolder(Path("run")).summary()["after"] == {}
    assert Path("run/checkpoint-4/voters/weights.safetensors").exists()
    said = alft("eval", "run", "eval.prompts=3", "data.train_on_held_out=true").out
    assert "agree" in said


def test_labels_do_not_change_what_the_recipe_learns(train):
    for folder, label in (("one", "6"), ("other", "7")):
        rows = (json.dumps(row | {"answer": label}) for row in ROWS)
        Path("rows.jsonl").write_text("\n".join(rows))
        digits = "answers.function=alft.answers.short.whole_number"
        train(*FACTS, digits, "data.train_on_held_out=true", f"output_dir={folder}")
    assert any(row["grad_norm"] for row in RunFolder(Path("one")).rows("metrics.jsonl"))
    one, other = (next(Path(run, "final").glob("*.safetensors")) for run in ("one", "other"))
    assert one.read_bytes() == other.read_bytes()


def test_the_answer_is_one_capitalised_word():
    texts = (" Paris", "Éire", " the", " 1999", "\n", "", " New York")
    assert list(map(capitalised_word, texts)) == ["Paris", "Éire", *[None] * 5]
