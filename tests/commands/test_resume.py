import json
import os
import shutil
from datetime import date
from pathlib import Path

import pyarrow.parquet
import pytest
from datasets import Dataset
from safetensors.torch import load_file, save_file

from alft import GameGRPOTrainer
from alft.runs.records.folder import LOGS, RunFolder
from benchmarks import kills
from tests.launching import QUICK


def assert_same_run(found, expected):
    for name in ("final/model.safetensors", *LOGS):
        assert (Path(found) / name).read_bytes() == (expected / name).read_bytes(), name


@pytest.mark.parametrize("lost", [[], ["checkpoint-4"], ["checkpoint-4", "checkpoint-2"]], ids=len)
def test_a_resume_repeats_no_row_and_misses_none(train, finished, lost):
    shutil.copytree(finished, "run", ignore=shutil.ignore_patterns("final", "summary.json", *lost))
    with Path("run/metrics.jsonl").open("a") as log:
        log.write('{"step": 5, "lo')
    train("resume=true")
    assert_same_run("run", finished)
    assert RunFolder(Path("run")).summary()["before"] == RunFolder(finished).summary()["before"]


def test_a_truncated_checkpoint_is_passed_over_with_a_word(train, finished):
    shutil.copytree(finished, "run", ignore=shutil.ignore_patterns("final", "summary.json"))
    os.truncate("run/checkpoint-4/optimizer.pt", 100)
    said = train("resume=true").err
    assert "optimizer.pt is truncated" in said and "Resuming from run/checkpoint-2" in said
    assert_same_run("run", finished)


def test_a_finished_run_trains_on_with_more_steps(train, finished):
    train("steps=2")
    train("resume=true")
    assert_same_run("run", finished)
    assert "already past" in train("resume=true", "steps=3", code=2).err
    assert RunFolder(Path("run")).is_finished(4)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ("estimator=kl_log", "estimator.name was aqp and is now kl_log"),
        ("K=8", "K was 4 and is now 8"),
        ("model.warmup_steps=61", "model.warmup_steps was 60"),
        ("data.max_prompts=9", "data.max_prompts was 24"),
    ],
)
def test_a_changed_setting_is_refused_by_name(train, finished, change, named):
    assert named in train(f"output_dir={finished}", "resume=true", change, code=2).err


def test_inputs_may_move_but_not_change(train, finished):
    def resume(model, data, steps, code=0):
        return train(
            f"model.name={model}",
            f"data.path={data}",
            "trainer.max_completion_length=4",
            f"steps={steps}",
            "resume=true",
            code=code,
        ).err

    shutil.copytree(finished / "final", "model")
    Path("a.csv").write_text("question\n1+1+1?\n2+2+2?\n3+3+3?\n")
    resume("model", "a.csv", 1)
    Path("a.csv").rename("b.csv")
    assert "Resuming" in resume("model", "b.csv", 2)
    assert "the model has changed" in resume(finished / "checkpoint-2", "b.csv", 3, code=2)
    Path("b.csv").write_text("question\n1+1+1?\n2+2+2?\n3+3+4?\n")
    shutil.copy("b.csv", "c.csv")
    assert "the data has changed" in resume("model", "c.csv", 3, code=2)


def test_a_folder_from_a_later_alft_is_left_alone(train, finished):
    shutil.copytree(finished, "run")
    Path("run/summary.json").write_text(json.dumps({"format_version": 99}))
    assert "Upgrade alft" in train("resume=true", code=2).err


@pytest.mark.slow
def test_real_kills_and_signals_leave_the_result_as_it_was(alft, tmp_path):
    settings = [*QUICK, "steps=30", "trainer.save_steps=1", "eval.every=10"]
    alft("train", *settings, "output_dir=whole")
    endings = kills.interrupt(settings, tmp_path / "run", ["SIGKILL", "SIGTERM", "SIGKILL"], seed=0)
    assert [ending.code for ending in endings] == [-9, 143, -9]
    alft("train", *settings, "output_dir=run", "resume=true")
    assert_same_run("run", tmp_path / "whole")


@pytest.mark.parametrize("lora", [False, True])
@pytest.mark.parametrize("fault", ["nothing", "a tensor short", "wrapped names", "cut short"])
@pytest.mark.long
def test_a_run_whose_model_is_not_saved_whole_fails(train, monkeypatch, fault, lora):
    plain = GameGRPOTrainer._save

    def faulty(trainer, folder, *others):
        plain(trainer, folder, *others)
        (path,) = Path(folder).glob("*.safetensors")
        tensors = {name: tensor.clone() for name, tensor in load_file(path).items()}
        if fault == "a tensor short":
            save_file(dict(list(tensors.items())[1:]), path)
        elif fault == "wrapped names":
            save_file({f"_orig_mod.{name}": tensor for name, tensor in tensors.items()}, path)
        elif fault == "cut short":
            path.write_bytes(path.read_bytes()[:-8])
        else:
            path.unlink()

    monkeypatch.setattr(GameGRPOTrainer, "_save", faulty)
    quick = ["steps=1", "eval.prompts=0", "trainer.save_strategy=no", f"model.lora={lora}"]
    assert "Could not save run/final" in train(*quick, code=1).err
    assert not Path("run/final").exists() and not Path("run/summary.json").exists()


def test_a_resume_fills_a_final_that_was_left_empty(alft, train, finished):
    shutil.copytree(finished, "run")
    Path("run/final/model.safetensors").unlink()
    assert "final has no weights" in alft("eval", "run", code=2).err
    train("resume=true")
    saved = "final/model.safetensors"
    assert Path("run", saved).read_bytes() == (finished / saved).read_bytes()


@pytest.mark.long
def test_a_run_resumes_and_is_evaluated_from_its_own_rows(alft, train, finished):
    def write(count):
        rows = [{"question": f"{n}+1+1?", "answer": str(n + 2)} for n in range(count)]
        days = [{"day": date(2020, 1, n + 1)} | row for n, row in enumerate(rows)]
        pyarrow.parquet.write_table(pyarrow.Table.from_pylist(days), "a.parquet")

    def evaluated(*overrides):
        alft("eval", "run", *overrides, "--save-samples", path := Path("evals/samples.jsonl"))
        prompts = [json.loads(line)["prompt"] for line in path.read_text().splitlines()]
        path.unlink()
        return prompts

    own = [f"model.name={finished / 'final'}", "trainer.max_completion_length=4", "data.shots=1"]
    own += ["data.path=a.parquet", "data.keep_columns=[day]", "data.held_out_fraction=0.4"]
    write(20)
    train(*own, "output_dir=unbroken")
    train(*own, "steps=2")
    held_out, every = evaluated(), evaluated("eval.prompts=null")
    assert (len(held_out), len(every)) == (5, 9) and set(held_out) < set(every)
    assert Dataset.from_file("run/prompts/train.arrow")[0]["day"].year == 2020

    write(30)
    assert evaluated() == held_out
    Path("a.parquet").unlink()
    assert "Using the rows that run has stored" in train(*own, "resume=true").err
    for name in ("metrics.jsonl", "eval.jsonl"):
        logs = [RunFolder(Path(run)).rows(name) for run in ("run", "unbroken")]
        assert logs[0] == logs[1]
    assert "Untrained" in alft("sample", "run", "1+1+1?", "-n", "2").out

    Path("run/prompts/held_out.arrow").write_bytes(b"damaged")
    write(21)
    refusal = alft("eval", "run", code=2).err
    assert "held_out.arrow is truncated or changed" in refusal and "the data has changed" in refusal
    write(20)
    assert evaluated() == held_out
