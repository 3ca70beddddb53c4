"""The classes of docs/own-game.md train from a user's folder, as that page says."""

import json
import shutil
import sys
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

from alft.runs.records.folder import RunFolder
from tests.test_examples import python_blocks

MORE = """
class Shifted:
    def __init__(self, by=1.0):
        self.by = by

    def table(self, samples):
        return [self.by * hits for hits in range(samples + 1)]


def label(text, row):
    return row["answer"]


def column(text, row):
    return row["budget"]


async def size(completion_ids, answer, **_):
    return [len(tokens) for tokens in completion_ids]
"""
RUN = RunFolder(Path("run"))


@pytest.fixture(autouse=True)
def mine(alft, monkeypatch):
    Path("mine.py").write_text("\n\n".join([*python_blocks("docs/own-game.md"), MORE]))
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    sys.modules.pop("mine", None)


def test_the_four_line_game_is_what_the_gradient_follows(train):
    train("game.name=mine.HasTwin", "steps=1", "K=8")
    (group,) = RUN.rows("samples.jsonl")
    answers = group["answers"]

    def paid(own):
        return [7.0 * (answer != "" and own.count(answer) > 1) for answer in own]

    baselines = [sum(paid(answers[:n] + answers[n + 1 :])) / 7 for n in range(8)]
    expected = [
        reward - baseline for reward, baseline in zip(paid(answers), baselines, strict=True)
    ]
    assert any(expected) and group["advantages"] == pytest.approx(expected)
    assert "reward_HasTwin" in RUN.summary()["after"]


@pytest.mark.long
def test_a_game_a_term_and_a_reward_are_stored_resumed_and_evaluated(alft, train):
    own = ["game.name=mine.Novel", "game.terms.mine.Brevity=0.1", "rewards=[{function: mine.size}]"]
    train(*own)
    stored, record = RUN.read_config()
    assert stored["game"]["bonus"] == 1.0
    assert stored["game"]["terms"] == {"mine.Brevity": {"weight": 0.1, "free": 0}}
    assert record["code"].keys() == {"mine.Novel", "mine.Brevity", "mine.size"}

    whole, after = load_file("run/final/model.safetensors"), RUN.summary()["after"]
    assert after["reward_size"] == pytest.approx(-after["reward_Brevity"]) == after["length"]
    shutil.rmtree("run/checkpoint-4")
    Path("run/summary.json").unlink()
    assert "has changed" not in train(*own, "game.bonus=1.0", "resume=true").err
    torch.testing.assert_close(load_file("run/final/model.safetensors"), whole, atol=0, rtol=0)
    assert json.loads(Path("run/checkpoint-4/game_state.json").read_text())["parts"]["game"]

    assert "Reward: size" in alft("eval", "run", "--out", "out.json").out
    metrics = json.loads(Path("out.json").read_text())["metrics"]
    for name in ("reward_size", "reward_Brevity", "reward_Novel"):
        assert metrics[name] == pytest.approx(after[name])

    Path("mine.py").write_text(Path("mine.py").read_text().replace("else 0.0", "else -1.0"))
    del sys.modules["mine"]
    assert "The code of mine.Novel has changed" in train(*own, "resume=true").err
    assert "game.bonus was 1.0" in train(*own, "game.bonus=2", "resume=true", code=2).err


def test_an_estimator_and_an_answer_function_with_the_row(train):
    train("estimator.name=mine.Shifted", "estimator.by=2", "answers.function=mine.label")
    assert {row["reward"] for row in RUN.rows("metrics.jsonl")} == {2 * 3}
    assert RUN.summary()["after"]["greedy_accuracy"] == 1


def test_a_forgotten_column_is_named_and_the_mended_command_starts_again(alft, train):
    Path("bids.csv").write_text("question,budget\n" + "".join(f"{n}+1+2=,{n}\n" for n in range(9)))
    own = ["data.path=bids.csv", "answers.function=mine.column", "resume=true"]
    with pytest.raises(KeyError, match=r"data\.keep_columns=\[budget\]"):
        train(*own)
    train(*own, "data.keep_columns=[budget]")
    (group,) = RUN.rows("samples.jsonl")
    assert f"4  {group['prompt'][0]}" in alft("answers", "run").out


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["game.name=mine.Novel", "game.bonis=2"], "Did you mean 'bonus'?"),
        (["game.name=mine.Brevity"], "must be a subclass of alft.referee.parts.Game"),
        (["game.name=HasTwin"], "game.name=my_module.MyGame"),
        (["game.terms.mine.Brevity.free=2"], "cannot be imported"),
    ],
)
def test_a_mistake_is_named_before_training(train, overrides, message):
    assert message in train(*overrides, code=2).err and not Path("run").exists()
