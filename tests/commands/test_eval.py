import json
from pathlib import Path

import pytest

from alft.runs import assembly
from alft.runs.records.folder import RunFolder

NAMES = ("accuracy", "accuracy_low", "greedy_accuracy", "answer_entropy", "top_answer_share")


def read(path):
    return json.loads(Path(path).read_text())


def pick(metrics, names=NAMES):
    return {name: metrics[name] for name in names}


def test_a_run_a_checkpoint_and_a_model_measure_as_they_did_in_training(alft, finished):
    before, middle, after = RunFolder(finished).rows("eval.jsonl")
    same_protocol = ["model.warmup_steps=60", "eval.prompts=5", "eval.samples=4"]
    for number, (arguments, row) in enumerate(
        [([finished], after), ([finished / "checkpoint-2"], middle), (same_protocol, before)]
    ):
        alft("eval", *arguments, "--out", f"{number}.json")
        assert pick(read(f"{number}.json")["metrics"]) == pytest.approx(pick(row))


def test_a_lora_run_is_measured_with_its_adapter(alft, train):
    train("model.lora=true", "trainer.learning_rate=0.05")
    alft("eval", "run", "--out", "out.json")
    summary = RunFolder(Path("run")).summary()
    assert pick(read("out.json")["metrics"]) == pytest.approx(pick(summary["after"]))
    assert pick(summary["after"]) != pick(summary["before"])


def test_the_protocol_is_recorded_and_saved_samples_score_the_same(alft, finished):
    changes = ["eval.samples=6", "trainer.temperature=0.7", "answers.strict=true"]
    alft("eval", finished, *changes, "--out", "a.json", "--save-samples", "samples.jsonl")
    protocol = read("a.json")["protocol"]
    assert (protocol["samples"], protocol["temperature"], protocol["answers"]["strict"]) == (
        6,
        0.7,
        True,
    )
    assert protocol["first_prompt"].endswith("?")
    alft("eval", "samples.jsonl", "answers.strict=true", "--out", "b.json")
    rescored = read("b.json")["metrics"]
    assert rescored == pytest.approx(pick(read("a.json")["metrics"], rescored))
    assert "exists already" in alft("eval", finished, "--out", "a.json", code=2).err


def test_a_file_of_answers_shows_the_gap_to_the_majority(alft):
    rows = [
        {"gold": "1/2", "answers": ["0.5", r"\frac{1}{2}", "3", ""]},
        {"gold": 7, "answers": [7, 7, 7, 8]},
    ]
    Path("rollouts.jsonl").write_text("\n".join(map(json.dumps, rows)))
    out = alft("eval", "rollouts.jsonl").out
    (record,) = Path("evals").iterdir()
    assert pick(read(record)["metrics"], ["accuracy", "majority_gap", "no_answer_rate"]) == {
        "accuracy": 0.625,
        "majority_gap": 0.375,
        "no_answer_rate": 0.125,
    }
    assert "Majority − sampled" in out


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"gold": "1"}', "line 1: needs `completions` or `answers`"),
        ('{"answers": ["1"]}\n{"answers": "1"}', "line 2"),
        ('{"answers": ["1"], "format_version": 2}', "Upgrade alft"),
    ],
)
def test_a_broken_file_of_samples_is_refused_by_line(alft, content, message):
    Path("bad.jsonl").write_text(content)
    assert message in alft("eval", "bad.jsonl", code=2).err


def test_a_run_that_trained_on_fewer_traces_is_evaluated(alft, train):
    train("trainer.gradient_samples=3", "steps=1", "eval.prompts=2")
    assert "Sampled accuracy" in alft("eval", "run").out


@pytest.mark.parametrize("sampling", [[], ["trainer.top_k=3"]])
def test_it_needs_no_trainer_and_samples_as_one_does(alft, train, monkeypatch, sampling):
    train(
        "trainer.sync_ref_model=true",
        "trainer.ref_model_sync_steps=2",
        "allow_bias=true",
        *sampling,
    )
    monkeypatch.setattr(assembly, "build_trainer", None)
    alft("eval", "run", "--out", "out.json")
    after = RunFolder(Path("run")).summary()["after"]
    assert pick(read("out.json")["metrics"]) == pytest.approx(pick(after))


def test_at_a_temperature_of_0_every_sample_is_the_greedy_one(alft, finished):
    alft("eval", finished, "trainer.temperature=0", "--out", "out.json")
    metrics, after = read("out.json")["metrics"], RunFolder(finished).summary()["after"]
    assert metrics["accuracy"] == metrics["greedy_accuracy"] == after["greedy_accuracy"]
    assert metrics["answer_entropy"] == read("out.json")["protocol"]["temperature"] == 0


def test_a_misspelt_setting_is_refused_and_not_left_out(alft, finished):
    refusal = alft("eval", finished, "trainer.temprature=0.7", code=2)
    assert "Did you mean 'trainer.temperature'?" in refusal.err
