import json
import math
from pathlib import Path

import pytest
from peft import AutoPeftModelForCausalLM
from transformers import AutoModelForCausalLM, AutoTokenizer

from alft.runs.demo_model import demo_model
from alft.runs.records.folder import RunFolder
from tests import tiny

RUN = RunFolder(Path("run"))


def write_rows(path, rows):
    Path(path).write_text("".join(json.dumps(row) + "\n" for row in rows))


@pytest.mark.slow
def test_the_demo_learns_without_labels_and_does_not_collapse(alft):
    result = alft("train")
    (run,) = RunFolder.under(Path("runs"))
    summary = run.summary()
    assert summary["after"]["accuracy"] >= summary["before"]["accuracy"] + 0.15
    assert (summary["format_version"], summary["processes"], summary["collapse"]) == (1, 1, None)
    assert [row["step"] for row in run.rows("metrics.jsonl")] == list(range(1, 81))
    assert "synthetic" in result.err and "Warning" not in result.err
    assert "Sampled accuracy" in result.out and result.out.endswith(f"{run.path}\n")


@pytest.mark.slow
def test_the_guard_stops_a_run_that_really_collapses(alft):
    setting = "model.warmup_steps=300 trainer.learning_rate=5e-4 game.kl_weight=0 eval.every=null"
    run = [*setting.split(), "eval.prompts=32", "trainer.save_steps=4", "output_dir=run"]
    result = alft("train", *run, code=3)
    summary = RUN.summary()
    assert "Warning: Collapse at step" in result.err and "No checkpoint is healthy" in result.out
    assert summary["collapse"] == {"step": summary["steps"], "healthy_checkpoint": None}
    assert summary["steps"] <= 16 and RUN.rows("metrics.jsonl")[-1]["answer_drift"] >= 2 / 3

    alft("train", *run, "resume=true", "trainer.on_collapse=warn")
    unguarded = RUN.summary()
    assert unguarded["steps"] == 80 and unguarded["decline"]["metric"] == "accuracy"
    assert unguarded["after"]["top_answer_share"] > 3 * summary["before"]["top_answer_share"]


def test_the_final_model_loads_with_plain_transformers(finished):
    tokenizer = AutoTokenizer.from_pretrained(finished / "final")
    model = AutoModelForCausalLM.from_pretrained(finished / "final")
    output = model.generate(**tokenizer("1+2+3?", return_tensors="pt"), max_new_tokens=3)
    assert tokenizer.decode(output[0]).startswith("1+2+3? ")
    tables = json.loads((finished / "tables.json").read_text())["tables"]
    assert [table["samples"] for table in tables] == [2, 3]


@pytest.mark.parametrize("chat", [False, True], ids=["base", "chat"])
@pytest.mark.parametrize("lora", [False, True], ids=["full", "lora"])
@pytest.mark.long
def test_base_and_chat_models_train_on_few_shot_prompts(train, chat, lora):
    tokenizer = AutoTokenizer.from_pretrained(demo_model(60))
    if chat:
        tokenizer.chat_template = (
            "{% for m in messages %}[{{ m.role }}]{{ m.content }}{% endfor %}"
            "{% if add_generation_prompt %}[assistant]{% endif %}"
        )
    tokenizer.save_pretrained("model")
    AutoModelForCausalLM.from_pretrained(demo_model(60)).save_pretrained("model")
    write_rows(
        "sums.jsonl",
        ({"question": f"{n}+1+1?", "answer": f"Add.\n#### {n + 2}"} for n in range(12)),
    )
    train(
        "model.name=model",
        f"model.lora={lora}",
        "data=gsm8k",
        "data.path=sums.jsonl",
        "data.shots=2",
        "trainer.max_completion_length=16",
        "trainer.learning_rate=1e-3",
    )

    norms = [row["grad_norm"] for row in RUN.rows("metrics.jsonl")]
    assert all(map(math.isfinite, norms)) and max(norms) > 0
    prompt = RUN.rows("samples.jsonl")[0]["prompt"]
    assert len(prompt) == 5 if chat else prompt.count("Question:") == 3
    loaded = (AutoPeftModelForCausalLM if lora else AutoModelForCausalLM).from_pretrained(
        "run/final"
    )
    trained = tiny.weights(loaded.merge_and_unload() if lora else loaded)
    assert not trained.equal(tiny.weights(AutoModelForCausalLM.from_pretrained("model")))


def test_own_estimator_reward_and_answer_function_plug_in_from_the_working_folder(train):
    Path("my_plugins.py").write_text(
        "import numpy as np\n"
        "class Flat:\n"
        "    def __init__(self, height): self.height = height\n"
        "    def table(self, samples): return np.full(samples + 1, self.height)\n"
        "def level(completions, level, **_): return level\n"
        "def read(text): return 'always'\n"
    )
    write_rows("own.jsonl", ({"prompt": f"{n}+1+1?", "level": 2.0} for n in range(4)))
    train(
        "estimator.name=my_plugins.Flat",
        "estimator.height=3.0",
        "rewards=[{function: my_plugins.level, weight: 0.5}]",
        "answers.function=my_plugins.read",
        "data.path=own.jsonl",
        "data.keep_columns=[level]",
        "trainer.max_completion_length=4",
    )
    row = RUN.rows("metrics.jsonl")[0]
    assert (row["reward"], row["unanimous_rate"]) == (4.0, 1.0)
    assert "accuracy" not in row and "answer_entropy" in RUN.summary()["after"]


def test_a_folder_in_use_is_never_overwritten(train, finished):
    before = (finished / "metrics.jsonl").read_bytes()
    assert "already holds a run" in train(f"output_dir={finished}", code=2).err
    assert "already finished" in train(f"output_dir={finished}", "resume=true").err
    assert (finished / "metrics.jsonl").read_bytes() == before
    with RUN.claimed(resume=False):
        assert "Another run is using" in train("resume=true", code=2).err
    Path("notes").mkdir()
    Path("notes/mine.txt").touch()
    assert "not empty" in train("output_dir=notes", "resume=true", code=2).err


def test_a_setting_that_biases_the_gradient_is_refused_before_any_work(train):
    assert "top_p=0.9" in train("trainer.top_p=0.9", code=2).err and not Path("run").exists()


def test_remote_model_code_does_not_run_unless_asked_for(train):
    AutoTokenizer.from_pretrained(demo_model(60)).save_pretrained("model")
    config = {"model_type": "own", "auto_map": {"AutoConfig": "own.Config"}}
    Path("model/config.json").write_text(json.dumps(config))
    Path("model/own.py").write_text("open('it-ran', 'w')")
    assert "model.trust_remote_code=true" in train("model.name=model", code=2).err
    assert not Path("it-ran").exists()
