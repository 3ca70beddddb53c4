import json
from pathlib import Path

import pytest
from transformers import LlamaConfig

from alft.runs import preflight
from tests import families


def write(name, *rows):
    Path(name).write_text("".join(json.dumps(row) + "\n" for row in rows))
    return name


def rows(name):
    return [json.loads(line) for line in Path(name).read_text("utf-8").splitlines()]


def sums(name, *terms):
    return write(name, *({"question": f"{n}+1+1?", "answer": n + 2} for n in terms))


def model(template, **options):
    """A folder with no weights."""
    families.chat_tokenizer(template, **options).save_pretrained("model")
    LlamaConfig(max_position_embeddings=400).save_pretrained("model")
    return "model.name=model"


@pytest.mark.filterwarnings("ignore::alft.errors.AlftWarning")
def test_every_sample_of_a_users_file_is_read_as_expected(alft, shared):
    folder = shared / "data" / "user_files"
    for name, expected in json.loads((folder / "expected.json").read_text()).items():
        settled = ["data.option_labels=index0"] * (name == "options.jsonl")  # It has only 1 and 3.
        alft("data", f"data.path={folder / name}", *settled, "--out", f"{name}.out")
        found = rows(f"{name}.out")
        assert [row["answer"] for row in found] == expected["labels"], name
        if "prompts" in expected:
            assert [row["prompt"] for row in found] == expected["prompts"], name
        for row, parts in zip(found, expected.get("prompt_contains", ()), strict=False):
            assert all(part in row["prompt"] for part in parts), name


@pytest.mark.filterwarnings("ignore::alft.errors.AlftWarning")
def test_every_sample_with_options_aliases_or_calls_is_read_as_expected(alft, shared):
    folder = shared / "data" / "user_files_2"
    files = json.loads((folder / "expected.json").read_text())
    decided = {
        "several_right_options.jsonl": "data.label_list=all",
        "aliases_list.jsonl": "data.label_list=any",
        "survey_counts.csv": "data.target_list=weights",
    }
    del files["about"]
    for name, expected in files.items():
        settings = expected.get("settings", [])
        if "accuracy" in expected:
            alft("eval", folder / name, *settings, "--out", "eval.json")
            metrics = json.loads(Path("eval.json").read_text())["metrics"]
            assert metrics["accuracy"] == expected["accuracy"]
            continue
        command = ["data", f"data.path={folder / name}", *settings, "--out", f"{name}.out"]
        if name in decided:
            assert decided[name] in alft(*command, code=2).err
            command.insert(1, decided[name])
        alft(*command)
        for n, row in enumerate(rows(f"{name}.out")):
            label = expected["labels"][n]
            in_any_order = sorted if isinstance(label, list) else str
            assert in_any_order(row["answer"]) == in_any_order(label), name
            assert all(part in str(row["prompt"]) for part in expected["prompt_contains"][n]), name
            if "options" in expected:
                listed = [f"{chr(65 + k)}. {text}" for k, text in enumerate(expected["options"][n])]
                assert row["prompt"].splitlines()[1:] == listed
            if "distributions" in expected:
                due = pytest.approx(expected["distributions"][n], abs=1e-6)
                assert json.loads(row["distribution"]) == due


def test_it_prints_the_target_as_it_was_read(alft):
    sums("a.jsonl", 1, 2)
    shown = alft("data", "data.path=a.jsonl", "game=target", "game.distribution=[1/2, 0.5, 0.5, 3]")
    assert "The target is read as '1/2' 75%, '3' 25%." in shown.out
    write("a.jsonl", {"question": "Q", "distribution": {"1": 1, "2": 4}})
    assert "is read as '1' 20%, '2' 80%." in alft("data", "data.path=a.jsonl", "game=target").out


def test_it_shows_columns_counts_and_prompts_and_writes_every_row(alft):
    write(
        "a.jsonl", *({"question": f"Q{n}\x1b[2J", "hint": "H", "gold": n or None} for n in range(4))
    )
    settings = ["data.path=a.jsonl", "data.max_prompts=2", "data.system=Be brief, please."]
    shown = alft("data", *settings, "--out", "rows.jsonl")
    for line in ("prompt: 'question'", "label: 'gold'", "left unused: 'hint'", "2 of 3 prompts"):
        assert line in shown.out
    assert "| Be brief, please." in shown.out and "\x1b" not in shown.out
    assert "prompts_per_step=8, and the training data has 2" in shown.err
    found = rows("rows.jsonl")
    assert [row["answer"] for row in found] == [None, "1", "2", "3"]
    assert sorted(str(row["split"]) for row in found) == ["None", "held_out", "train", "train"]
    assert "exists already" in alft("data", *settings, "--out", "rows.jsonl", code=2).err


def test_it_shows_data_that_can_only_be_evaluated(alft):
    Path("set").mkdir()
    sums("set/test.jsonl", 1, 2)
    shown = alft("data", "data.path=set")
    assert "Held out: 2 prompts, 2 with labels" in shown.out and "train_on_held_out" in shown.err
    both = f"data.path={sums('b.jsonl', 1, 2)}", "data.held_out_sets.copy=set/test.jsonl"
    assert "Held out, test: 2 prompts" in alft("data", *both).out


def test_with_a_model_prompts_are_rendered_and_measured_with_the_templates_options(alft):
    write("a.jsonl", {"system": "S", "question": "Q"}, {"question": "R"})
    settings = [model("qwen3"), "data.path=a.jsonl", "data.system=T", "data.held_out_fraction=0"]
    plain = (
        "<|im_start|>system\nS<|im_end|>\n<|im_start|>user\nQ<|im_end|>\n<|im_start|>assistant\n"
    )
    shown = alft("data", *settings).out.replace("  | ", "")
    assert f"{len(plain)} tokens, no label\n{plain}" in shown and "system\nT<" in shown
    # The option adds an empty thought, and only with it is the prompt too long.
    settings += [f"trainer.max_completion_length={400 - len(plain)}", "prompts_per_step=1"]
    assert "refused" not in alft("data", *settings).err
    settings += ["trainer.chat_template_kwargs.enable_thinking=false"]
    assert "2 prompts are over" in alft("data", *settings).err
    assert "prompts are too long" in alft("train", *settings, code=2).err
    assert "0 of 2 prompts" in alft("data", *settings, f"data.max_prompt_tokens={len(plain)}").out


def test_a_rendered_prompt_is_not_rendered_again(alft):
    rendered = "<s><|start_header_id|>user<|end_header_id|>Q"
    settings = [model("llama3", bos="<s>"), f"data.path={write('a.jsonl', {'prompt': rendered})}"]
    assert f"  | {rendered}\n" in alft("data", *settings, "data.train_on_held_out=true").out
    settings += ["data.held_out_fraction=0"]
    assert "data.instruction would" in alft("data", *settings, "data=reasoning", code=2).err
    write("a.jsonl", {"prompt": rendered}, {"prompt": "Q"})
    assert "data.chat=false" in alft("data", *settings, code=2).err


def test_a_templates_refusal_is_an_error_message(alft):
    settings = [model("gemma"), f"data.path={sums('a.jsonl', 1, 2)}", "data.system=S"]
    assert "System role not supported" in alft("data", *settings, code=2).err


def test_named_sets_have_metrics_of_their_own_from_training_to_the_report(alft, train):
    write("odd one.jsonl", {"ask": "1+1+1?"})
    trained = train(
        f"data.path={sums('a.jsonl', 1, 2, 3, 4)}",
        f"data.held_out_sets.aime={sums('b.jsonl', 5, 6, 7)}",
        "data.held_out_sets.odd=odd one.jsonl",
        "data.held_out_sets.odd.prompt_column=ask",
        "eval.prompts=2",
        "trainer.max_completion_length=20",
        "trainer.chat_template_kwargs.style=plain",
    )
    assert "Training: 3 prompts, 3 with labels\nHeld out, aime: 2 of 3 prompts" in trained.err
    assert "2 aime prompts" in trained.out and "1 odd prompt " in trained.out
    after = json.loads(Path("run/summary.json").read_text())["after"]
    assert after["aime/accuracy"] == after["accuracy"] and "odd/accuracy" not in after
    assert after["length"] == pytest.approx((2 * after["aime/length"] + after["odd/length"]) / 3)

    assert "aime, 2 prompts" in alft("eval", "run", "--out", "eval.json").out
    evaluated = json.loads(Path("eval.json").read_text())
    assert evaluated["metrics"]["odd/length"] == after["odd/length"]
    assert evaluated["protocol"]["chat_template_kwargs"] == {"style": "plain"}
    alft("report", "run")
    assert "Sampled accuracy on aime" in Path("run/report.html").read_text("utf-8")


def test_a_named_sets_fault_names_that_sets_setting(alft):
    sets = f"data.held_out_sets.odd={write('b.jsonl', {'ask': 'Q'})}"
    refusal = alft("data", f"data.path={sums('a.jsonl', 1, 2)}", sets, code=2)
    assert "data.held_out_sets.odd.KEY" in refusal.err


@pytest.mark.parametrize(
    "label",
    [
        {"answer": "7"},
        {"gold": None, "reward_model": {"ground_truth": "7"}},
        {"solution": r"So \boxed{7}.", "response": "8"},
    ],
)
def test_a_file_of_samples_has_its_labels_found_as_any_file_has(alft, label):
    write("samples.jsonl", {"completions": [r"\boxed{7}", r"\boxed{8}"], **label})
    alft("eval", "samples.jsonl", "--out", "eval.json")
    assert json.loads(Path("eval.json").read_text())["metrics"]["accuracy"] == 0.5


def test_report_to_is_checked_before_the_model_is_loaded(train, monkeypatch):
    assert "Did you mean 'tensorboard'" in train("trainer.report_to=tensorbord", code=2).err
    assert "not installed" in train("trainer.report_to=[dagshub]", code=2).err
    monkeypatch.setattr(preflight, "_wandb_can_start", lambda: False)
    assert "logger=wandb" in train("trainer.report_to=wandb", code=2).err
