import json
import shutil
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from alft import Referee
from alft.answers import AnswerReader
from alft.errors import InputError
from alft.runs.config.compose import compose
from alft.runs.prompts import from_files
from alft.runs.records.folder import LOGS, RunFolder
from tests import tiny
from tests.commands.test_report import MARKUP, Page

TARGETS = [{"3": 3, "4": 1}, {"5": 10, "3": 10}]
ROWS = [{"question": f"1+1+{n}?", "distribution": target} for n, target in enumerate(TARGETS)]
AS_TEXT = [row | {"distribution": json.dumps(row["distribution"])} for row in ROWS]
OBSERVED = [
    row | {"distribution": seen} for row, seen in zip(ROWS, ([3, 3, 4, 3], [5, 3]), strict=True)
]
MAP = pa.schema({"question": pa.string(), "distribution": pa.map_(pa.string(), pa.int64())})
WRITERS = {
    "rows.jsonl": lambda path: path.write_text("\n".join(map(json.dumps, ROWS))),
    "text.json": lambda path: path.write_text(json.dumps(AS_TEXT)),
    "observed.json": lambda path: path.write_text(json.dumps(OBSERVED)),
    "text.csv": lambda path: pd.DataFrame(AS_TEXT).to_csv(path, index=False),
    "pandas.tsv": lambda path: pd.DataFrame(ROWS).to_csv(path, sep="\t"),
    "struct.parquet": lambda path: pd.DataFrame(ROWS).to_parquet(path),
    "observed.parquet": lambda path: pd.DataFrame(OBSERVED).to_parquet(path),
    "map.parquet": lambda path: pq.write_table(pa.Table.from_pylist(ROWS, MAP), path),
}
OWN_FILE = ["game=target", "data.train_on_held_out=true"]


@pytest.mark.parametrize("name", WRITERS)
def test_each_row_keeps_its_own_target_in_every_format(tmp_path, name):
    WRITERS[name](tmp_path / name)
    settings = compose([*OWN_FILE, f"data.path={tmp_path / name}"])
    found = from_files(settings, tiny.tokenizer()).train["distribution"]
    assert list(map(json.loads, found)) == [{"3": 0.75, "4": 0.25}, {"5": 0.5, "3": 0.5}]


@pytest.mark.parametrize(
    ("given", "content"),
    [
        ("{1: 3, no: 1}", None),
        ('{"1": 75, "no": 25}', None),
        ("[1, 1, no, 1]", None),
        ("t.json", '{"1": 0.75, "no": 0.25}'),
        ("t.yaml", "1: 3\nno: 1"),
        ("t.csv", "Answer,Count\n1,3\nno,1"),
        ("t.csv", "Answer;Count;Percent (%)\n1;3;75,0\nno;1;25,0"),
        ("t.csv", "answer;weight\n1;37,5\nno;12,5"),
        ("t.json", '[{"answer": 1, "weight": 3}, {"answer": "no", "weight": 1}]'),
        ("t.jsonl", '{"answer": 1, "weight": 3}\n{"answer": "no", "weight": 1.000}'),
        ("t.yaml", "- {answer: 1, count: 3}\n- {answer: no, count: 1}"),
        ("t.csv", "answer\n1\n1\nno\n1"),
    ],
)
def test_one_target_for_all_is_inline_or_a_file(tmp_path, monkeypatch, given, content):
    monkeypatch.chdir(tmp_path)
    if content:
        Path(given).write_text(content)
    game = compose(["experiment=dice", f"game.distribution={given}"]).game
    referee = Referee(game="target", options=game.model_extra)
    assert referee.group({}, []).target.as_written() == {"1": 0.75, "no": 0.25}
    assert game.kl_weight == 0


def test_a_bad_target_is_refused_with_its_file_and_line(train):
    rows = [*ROWS, {"question": "2+2+2?", "distribution": {"6": -1}}]
    Path("bad.jsonl").write_text("\n".join(map(json.dumps, rows)))
    said = train(*OWN_FILE, "data.path=bad.jsonl", code=2).err
    assert "bad.jsonl, line 3" in said and "weight for '6' is -1" in said
    assert "There is no target" in train("game=target", code=2).err
    assert "Choose that game too" in train("game.distribution=[1]", code=2).err
    assert "Cannot read" in train("game=target", "game.distribution=gone.json", code=2).err
    assert not Path("run").exists()


def test_a_spreadsheets_total_is_not_taken_for_an_answer(train):
    Path("target.csv").write_text("answer,weight\nheads,1\ntails,3\nTotal:,4\n")
    said = train("game=target", "game.distribution=target.csv", code=2).err
    assert "target.csv, line 4" in said and "sum of the rows above" in said


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("t.yaml", "1: 1\n2: 1\n1: 2", "the key '1' is there twice"),
        ("t.yaml", "1: 1\n2: 3\nGesamt: 4", "sum of its other weights"),
        ("t.yaml", "[" * 2000 + "]" * 2000, "nested too deeply"),
        ("t.yaml", "1: &a [1, 1]\n2: [*a, *a]", "must each be one value"),
        ("t.csv", "answer,percent\n1,30\n2,30", "sum to 60"),
        ("t.csv", "answer;count\n1;1.250\n2;750", "data.decimal=comma"),
    ],
    ids=lambda value: value[:20],
)
def test_a_targets_file_that_could_be_misread_is_refused(tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        compose(["experiment=dice", f"game.distribution={tmp_path / name}"])


@pytest.mark.parametrize(("decimal", "share"), [("comma", 0.625), ("point", 1.25 / 751.25)])
def test_the_decimal_mark_decides_a_weight(tmp_path, decimal, share):
    (path := tmp_path / "t.csv").write_text("answer;count\n1;1.250\n2;750")
    game = compose(["experiment=dice", f"game.distribution={path}", f"data.decimal={decimal}"]).game
    target = Referee(game="target", options=game.model_extra).group({}, []).target
    assert target.shares["1"] == pytest.approx(share)


def test_both_spellings_of_an_accent_are_one_answer():
    options = {"distribution": {"caf\u00e9": 1, "cafe\u0301": 1, "tea": 2}}
    referee = Referee(game="target", options=options, reader=AnswerReader(kind="text"))
    assert list(referee.group({}, []).target.shares.values()) == [0.5, 0.5]


@pytest.mark.long
def test_a_run_is_measured_beside_its_floor_resumed_evaluated_and_drawn(alft, train):
    Path("target.json").write_text(json.dumps({"3": 3, MARKUP: 1}))
    settings = ["game=target", "game.distribution=target.json", "game.average_rate=0.5"]
    said = train(*settings).out
    assert "Distance from target" in said and "a perfect model's" in said
    shutil.copytree("run", "cut", ignore=shutil.ignore_patterns("final", "summary.json", "*-4"))
    train(*settings, "output_dir=cut", "resume=true")
    for name in ("final/model.safetensors", "targets.jsonl", *LOGS):
        assert Path("cut", name).read_bytes() == Path("run", name).read_bytes(), name

    Path("target.json").unlink()
    alft("eval", "run", "--out", "eval.json", "--save-samples", "samples.jsonl")
    alft("eval", "samples.jsonl", "--out", "again.json")
    distance = RunFolder(Path("run")).summary()["after"]["target_distance"]
    for name in ("eval.json", "again.json"):
        found = json.loads(Path(name).read_text())["metrics"]["target_distance"]
        assert found == pytest.approx(distance)

    assert "a perfect model would get" in alft("report", "run").out
    page = Page("run/report.html")
    assert "share in the target" in Path("run/report.html").read_text()
    assert "script" not in page.tags


def test_a_target_that_the_model_never_hits_is_warned_of(train):
    said = train("game=target", "game.distribution=[999]", "steps=1").err
    assert "100% of the first step's traces gave none of the target's answers" in said


@pytest.mark.slow
def test_simulation_reaches_a_files_targets_where_the_plug_in_does_not(alft):
    Path("t.jsonl").write_text(json.dumps({"distribution": {"1": 70, "2": 20, "3": 7, "4": 3}}))
    said = alft("simulate", "t.jsonl", "--game=target", "--estimator=aqp,kl_log", "-K4").out
    rows = [line.split() for line in said.splitlines()]
    distances = {(row[0], row[1]): float(row[3]) for row in rows if row[2:3] == ["4"]}
    assert distances["aqp", "unbiased"] < 0.02 and distances["kl_log", "paper"] > 0.15
