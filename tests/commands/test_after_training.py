"""`alft sample` and `alft merge`."""

import json
import re
from pathlib import Path

import pytest
import torch
from peft import AutoPeftModelForCausalLM
from transformers import AutoModelForCausalLM

LORA = (
    "model.lora=true",
    "trainer.learning_rate=1e-2",
    "trainer.temperature=0.8",
    "eval.prompts=0",
)


def table(printed):
    rows = re.findall(r"^ (\S.*?) +(\d+) +(\d+) $", printed, re.MULTILINE)
    return [{answer: int(row[n]) for answer, *row in rows if int(row[n])} for n in (0, 1)]


@pytest.mark.long
def test_sample_counts_what_eval_draws_from_the_run_and_from_its_start(alft, train):
    template = "data.template=1+{question}"
    train(
        template,
        "data.prompt=2+3=",
        "trainer.learning_rate=1e-2",
        "game=target",
        "game.distribution={6: 1}",
    )
    found = table(alft("sample", "run", "2+3=", "-n", "40").out)
    start = ["demo", "model.warmup_steps=60", template, "data.prompt=2+3="]
    for counts, model in zip(found, (["run"], start), strict=True):
        alft("eval", *model, "eval.samples=40", "--save-samples", name := f"{model[0]}.jsonl")
        row = json.loads(Path(name).read_text())
        assert row["prompt"] == "1+2+3="
        due = dict(zip(row["answers"], row["counts"], strict=True))
        assert counts.pop("(no answer)", 0) == row["answers"].count("")
        assert sum(counts.values()) == 40 - row["answers"].count("")
        assert all(due.get(answer, n) == n for answer, n in counts.items()) and due.keys() & counts
    assert found[0] != found[1]


def test_sample_takes_a_file_and_settings(alft, finished):
    Path("mine.csv").write_text("question\n1+2+3=\n4+4+4=\n")
    printed = alft("sample", finished, "--file", "mine.csv", "trainer.temperature=0").out
    assert printed.index("1+2+3=") < printed.index("4+4+4=")
    assert {n for counts in table(printed) for n in counts.values()} == {32}
    assert "1+2+3=" in alft("sample", finished, "2+3", "data.question=1+{x}=", "-n", "2").out
    assert "['x', 'y']" in alft("sample", finished, "2", "data.question={x}+{y}", code=2).err
    assert "Give a prompt" in alft("sample", finished, "seed=1", code=2).err
    assert "neither a run's folder" in alft("sample", "nowhere", "1+1=", code=2).err


@pytest.mark.parametrize("targets", ["all-linear", "[q_proj,embed_tokens]"])
def test_a_merged_model_is_the_adapted_one_and_loads_with_no_peft(alft, train, targets):
    train(*LORA, f"model.lora_targets={targets}")
    assert "Wrote run/merged" in alft("merge", "run").out
    assert not list(Path("run/merged").glob("adapter*"))
    merged, tokens = AutoModelForCausalLM.from_pretrained("run/merged"), torch.tensor([[3, 4, 5]])
    adapted = AutoPeftModelForCausalLM.from_pretrained("run/final")
    torch.testing.assert_close(merged(tokens).logits, adapted(tokens).logits, atol=1e-4, rtol=0)
    with adapted.disable_adapter():
        assert (merged(tokens).logits - adapted(tokens).logits).abs().max() > 0.01
    assert merged.generation_config.temperature == 0.8
    assert "library_name: transformers" in Path("run/merged/README.md").read_text()
    assert "Sampled accuracy" in alft("eval", "run/merged", "eval.prompts=2").out
    assert "exists already" in alft("merge", "run", code=2).err


def test_a_merge_that_changes_the_outputs_is_not_written(alft, train, finished, monkeypatch):
    assert "plain model already" in alft("merge", finished, code=2).err
    train(*LORA)
    monkeypatch.setattr("alft.runs.merging._merged", lambda model: model.unload())
    assert "so it was not written" in alft("merge", "run", "--out", "out/model", code=1).err
    assert not any(Path("out").iterdir())
