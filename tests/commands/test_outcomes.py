"""No evaluation takes in a training row, a ruined run says so, and no output is lost."""

import errno
import json
import os
from pathlib import Path

import pytest

from alft import storage
from alft.referee.collapse import CollapseGuard
from alft.runs.config.compose import compose
from alft.runs.records import outcome
from alft.runs.records.folder import RunFolder
from tests.commands.test_wandb import no_account, records  # noqa: F401
from tests.launching import QUICK


def write_sums(count):
    rows = (f"{n}+1+1?,{n + 2},{n}\n" for n in range(count))
    Path("sums.csv").write_text("question,answer,other\n" + "".join(rows))


@pytest.fixture
def evaluated(alft):
    """Which rows of `write_sums` an evaluation takes."""

    def numbers(*arguments):
        Path("samples.jsonl").unlink(missing_ok=True)
        alft("eval", *arguments, "eval.prompts=null", "--save-samples=samples.jsonl")
        rows = map(json.loads, Path("samples.jsonl").read_text().splitlines())
        return {int(row["gold"]) - 2 for row in rows}

    return numbers


def test_whatever_data_is_named_no_trained_prompt_is_evaluated(alft, evaluated, train, finished):
    write_sums(30)
    model = f"model.name={finished / 'final'}", "trainer.max_completion_length=2"
    train(*model, "data.path=sums.csv", "steps=1", "eval.samples=1", "data.max_prompts=null")
    own = evaluated("run")
    assert evaluated("run", "data.held_out_fraction=0.9", "data.template=Q {question}") == own
    write_sums(32)
    assert evaluated("run", "data.path=sums.csv") == own | {30, 31}
    Path("copy.csv").write_text(Path("sums.csv").read_text())
    assert evaluated("run", "data.path=copy.csv") == own | {30, 31}
    assert evaluated("run", "data.path=copy.csv", "data.question={question} =") == own | {30, 31}
    assert len(evaluated("run", "data.train_on_held_out=true")) == 32
    unknown = "data.path=./sums.csv", "data.prompt_column=other"
    assert "cannot be left out" in alft("eval", "run", *unknown, code=2).err


def test_a_model_is_evaluated_on_the_share_that_training_would_hold_out(evaluated, train, finished):
    write_sums(30)
    model = f"model.name={finished / 'final'}", "trainer.max_completion_length=2", "eval.samples=1"
    train(*model, "data.path=sums.csv", "steps=1", "data.held_out_fraction=0.3")
    own = evaluated("run")
    assert 1 < len(own) < 20
    assert evaluated(*model, "data.path=sums.csv", "data.held_out_fraction=0.3") == own
    Path("experiment").mkdir()
    Path("experiment/mine.yaml").write_text("# @package _global_\ndata: {held_out_fraction: 0.3}")
    assert evaluated(*model, "data.path=sums.csv", "experiment=mine", "--config-dir=.") == own
    assert len(evaluated(*model, "data.path=sums.csv", "data.split_by=draw")) == 3
    assert evaluated(*model, "data.path=sums.csv", "data.held_out_fraction=0.1") < own
    assert len(evaluated(*model, "data.path=sums.csv")) == 30

    write_sums(60)
    part = evaluated("run", "data.path=sums.csv", "data.held_out_fraction=0.3")
    assert own < part < evaluated("run", "data.path=sums.csv") == own | set(range(30, 60))
    Path("only").mkdir()
    Path("sums.csv").rename("only/test.csv")
    assert len(evaluated(*model, "data.path=only", "data.held_out_fraction=0.3")) == 60


@pytest.mark.long
def test_a_collapsed_run_stops_and_every_command_says_so(alft, train, monkeypatch):
    def collapse(guard, _groups, step, *_):
        guard.observe_drift(float(step == 3), step)

    monkeypatch.setattr(CollapseGuard, "observe", collapse)
    run = "model.lora=true", "output_dir=grid/job", "logger=wandb"
    for result in (train(*run, code=3), train(*run, "resume=true", code=3)):
        assert "The run collapsed at step 3." in result.out and "job/checkpoint-2" in result.out
        assert result.out.endswith("resume=true trainer.on_collapse=warn\n")
    assert any("collapsed" in r.run.tags for r in records("grid/job") if r.HasField("run"))
    assert "collapsed at step 3" in Path("grid/job/final/README.md").read_text()

    for command in (["eval"], ["sample", "1+1+1?", "-n", "1"], ["merge"]):
        assert "collapsed at step 3" in alft(command[0], "grid/job", *command[1:]).err
    assert "collapsed at" not in alft("eval", "grid/job/checkpoint-2").err
    swept = alft("sweep", *QUICK, *run, "output_dir=grid").out
    assert "0 of 1 jobs finished, and 1 collapsed" in swept
    assert "job collapsed at step 3" in alft("report", "grid").out
    assert "0 of 1 runs finished, and 1 collapsed" in Path("grid/report.html").read_text("utf-8")

    train(*run, "resume=true", "trainer.on_collapse=warn", "logger=none")
    assert RunFolder(Path("grid/job")).summary()["steps"] == 4


@pytest.mark.parametrize(
    ("overrides", "accuracies", "passes", "fallen"),
    [
        ([], [0.1, 0.2] * 10, [1.0] * 20, "accuracy"),
        ([], [0.0] * 20, [0.0] * 20, "accuracy"),
        ([], [0.2, 0.75] * 10, [1.0] * 20, None),
        (["estimator=gold", "game=diversity"], [0.1, 0.2] * 10, [1.0] * 20, "accuracy"),
        (["game=diversity"], [0.1, 0.2] * 10, [1.0] * 19 + [0.0], None),
        (["game=diversity"], [0.1, 0.0] * 10, [1.0, 0.0] * 10, "pass_at_16"),
        (["game=target"], [0.0] * 20, [0.0] * 20, None),
    ],
)
def test_a_decline_is_a_clear_loss_that_the_game_did_not_ask_for(
    overrides, accuracies, passes, fallen
):
    rows = [
        {"step": step, "prompts": list(range(20)), "metrics": {"accuracy": a, "pass_at_16": p}}
        for step, a, p in ((0, [0.5] * 20, [1.0] * 20), (8, accuracies, passes))
    ]
    found = outcome.decline(compose(overrides), rows)
    assert (found and found["metric"]) == fallen


def test_a_decline_is_in_the_last_lines_the_summary_and_the_report(alft, train, monkeypatch):
    fall = {"metric": "accuracy", "before": 0.5, "after": 0.25}
    monkeypatch.setattr(outcome, "decline", lambda *_: fall)
    said = "ended under its start: sampled accuracy fell from 0.500 to 0.250."
    assert train("steps=1").out.endswith(f"The run {said}\n")
    assert RunFolder(Path("run")).summary()["decline"] == fall
    assert "1 declined" in alft("report", "run").out
    assert said in Path("run/report.html").read_text("utf-8")


def test_two_commands_cannot_write_one_name(alft, finished):
    with storage.claimed(Path("out")):
        for command in (["eval", finished], ["data"]):
            assert (
                "Another command is about to write out" in alft(*command, "--out=out", code=2).err
            )
    assert "both" in alft("eval", finished, "--out=a", "--save-samples=./a", code=2).err
    assert not list(Path().iterdir())


def test_a_full_disk_is_a_message_after_the_metrics(alft, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    Path("samples.jsonl").write_text('{"gold": "1", "completions": ["1", "2"]}\n')
    monkeypatch.setattr(os, "fsync", full)
    result = alft("eval", "samples.jsonl", "--out=out.json", code=1)
    assert "Error: out.json: No space left" in result.err and "Sampled accuracy" in result.out
