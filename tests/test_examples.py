"""The code that the docs show does what they say."""

import json
import re
import sqlite3
import subprocess
import sys

import numpy as np
import pytest
from scipy.special import softmax

from alft import Referee
from alft.answers import AnswerReader
from alft.data.sources import load_splits
from alft.games import FiniteGame, total_variation
from alft.runs.config.compose import compose
from alft.runs.demo_model import demo_model
from examples import bandit, own_loop, sql_agreement
from tests.launching import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def python_blocks(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


def test_the_bandit_finds_its_optimum_only_with_the_better_log():
    plain, better = (
        total_variation(bandit.train(name), softmax(bandit.PAYOFFS)) for name in ("kl_log", "aqp")
    )
    assert better < 0.03 and plain > 3 * better


@pytest.mark.slow
def test_a_loop_of_ones_own_learns_the_equilibrium_from_the_referee():
    optimum = FiniteGame(own_loop.REFERENCE, [0, 0, 1, 1, 2, 3], game="diversity").equilibrium()
    assert total_variation(own_loop.REFERENCE.numpy(), optimum) > 0.2
    assert total_variation(own_loop.train().numpy(), optimum) < 0.02


def test_the_referee_of_the_docs_pays_the_rare_answer_most():
    names = {}
    exec("\n".join(python_blocks("docs/referee.md")), names)
    assert names["verdict"].advantages.argmax() == 2


def test_the_readmes_trainer_trains(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (code,) = python_blocks("README.md")
    names = {}
    exec(code.replace('"distilbert/distilgpt2"', repr(str(demo_model(60)))), names)
    assert names["trainer"].state.global_step == 2


def test_the_estimator_that_the_docs_add_has_a_certificate():
    names = {}
    exec("\n".join(python_blocks("docs/estimators.md")), names)
    assert (
        0
        < names["AddHalf"]().certificate(15).bias
        < names["get_estimator"]("kl_log").certificate(15).bias
    )


def test_the_game_that_the_docs_solve_is_solved():
    names = {}
    exec("\n".join(python_blocks("docs/games.md")), names)
    assert abs(names["game"].duality_gap(names["optimum"])) < 1e-9
    np.testing.assert_allclose(names["policy"], names["optimum"], atol=0.02)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_between_pages_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert not [target for target in targets if not (page.parent / target).exists()]
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#([^)]+)", page.read_text("utf-8")):
        headings = re.findall(r"^#+ (.*)", (page.parent / (target or page.name)).read_text(), re.M)
        assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


@pytest.mark.parametrize("package", ["configs", "data", "referee", "runs", "trainers"])
def test_a_packages_map_names_each_of_its_files_and_no_other(package):
    folder = ROOT / "alft" / package
    named = set(re.findall(r"\w+\.py", (folder / "__init__.py").read_text()))
    assert named == {path.name for path in folder.glob("[!_]*.py")}


def test_the_word_problems_are_written_as_their_experiment_reads_them(tmp_path):
    fold, header = tmp_path / "data/cv_mawps/fold0", "Question,Numbers,Equation,Answer\n"
    fold.mkdir(parents=True)
    row = "\"Al 's cap costs $ number0 , number1 more than Bo 's . And Bo 's ?\",10.0 2.5,-,{}\n"
    (fold / "train.csv").write_text(header + row.format("8.0"))
    (fold / "dev.csv").write_text(header + "Half of number0 ?,3.0,/,1.5\n")
    problem = {"Body": "If 2 of 5 leave", "Question": "How many stay?", "Answer": 3.0}
    (tmp_path / "SVAMP.json").write_text(json.dumps([problem]))
    subprocess.run([sys.executable, ROOT / "examples/word_problems.py", tmp_path, tmp_path / "out"])
    splits = load_splits(compose(["experiment=word_problems", f"data.path={tmp_path}/out"]).data)
    assert [(e.question, e.answer) for e in (*splits.train, *splits.held_out)] == [
        ("Al's cap costs $10, 2.5 more than Bo's. And Bo's?", "8"),
        ("If 2 of 5 leave, How many stay?", "3"),
    ]


@pytest.mark.parametrize(
    ("game", "rewards"),
    [("GAPO", [7 / 12, 7 / 12, 11 / 12, -1, -1]), ("DARLING", [3 / 4, 3 / 4, 1, 0, 0])],
)
def test_the_published_rewards_are_as_they_are_described(game, rewards):
    referee = Referee(game=f"examples.published_rewards.{game}", reader=AnswerReader("text"))
    row = {"answer": [["dog", "hound"], "cat", "rat", "eel"]}
    group = referee.group(row, ["dog", "hound", "cat", "car", ""])
    assert referee.judge([group]).rewards[0].tolist() == pytest.approx(rewards)


def test_the_similarity_of_the_docs_counts_shared_words():
    names = {}
    exec("\n".join(python_blocks("docs/similarity.md")), names)
    referee = Referee(reader=AnswerReader("text"), similarity=names["shared_words"])
    assert referee.judge([referee.group({}, ["red car", "red bus"])]).metrics[
        "collision"
    ] == pytest.approx(1 / 3)


@pytest.fixture
def pets(tmp_path):
    connection = sqlite3.connect(path := tmp_path / "my pets?.db")
    connection.executescript("CREATE TABLE pets(age); INSERT INTO pets VALUES (1), (2), (2);")
    connection.close()
    return {"prompt": "How old?", "database": str(path)}


def test_queries_agree_when_they_return_the_same_rows(pets):
    referee = Referee(reader=sql_agreement.query, similarity=sql_agreement.same_rows)
    texts = ["SELECT age FROM pets", "So:\n```sql\nselect * from pets order by 1 desc;\n```"]
    group = referee.group(pets, [*texts, "SELECT DISTINCT age FROM pets", "SELECT x FROM pets"])
    referee.judge([group])
    assert group.sizes == [2, 2, 1, 0]


@pytest.mark.parametrize(
    "sql",
    [
        "DELETE FROM pets RETURNING age",
        "SELECT 1; DROP TABLE pets",
        "ATTACH 'other.db' AS other",
        "VACUUM INTO 'other.db'",
        "PRAGMA database_list",
        "SELECT randomblob(1e8)",
        "SELECT age FROM pets WHERE 0",
        "SELECT 1\0",
        "WITH RECURSIVE n(x) AS (SELECT 1 UNION ALL SELECT x + 1 FROM n) SELECT x FROM n",
        "WITH RECURSIVE n(x) AS (SELECT 1 UNION ALL SELECT x + 1 FROM n) SELECT max(x) FROM n",
    ],
)
def test_a_query_that_does_more_than_read_a_little_is_no_answer(pets, sql, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sql_agreement, "MOST_SECONDS", 0.1)
    assert sql_agreement.query(sql, pets) is None
    assert len(list(tmp_path.iterdir())) == 1
    assert sql_agreement.result(pets["database"], "SELECT age FROM pets") == {(1,): 1, (2,): 2}
