"""Files, adapters and settings as people in the field have them."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from datasets import Dataset
from peft import LoraConfig, get_peft_model
from transformers import AutoModelForCausalLM

from alft.answers import AnswerReader
from alft.data.prompting import without_copies
from alft.data.rendering import Renderer
from alft.data.replies import Replies
from alft.errors import InputError
from alft.estimators import get_estimator
from alft.rewards import game_reward
from alft.runs.records.folder import RunFolder
from tests import stock, tiny
from tests.engines.setups import SETTINGS, write_inputs

SHORT = ["model.name=model", "trainer.max_completion_length=2", "eval.samples=2"]


def write(rows, name="data.jsonl"):
    Path(name).write_text("".join(json.dumps(row) + "\n" for row in rows))


@pytest.fixture
def read(alft):
    def rows(*overrides):
        Path("rows.jsonl").unlink(missing_ok=True)
        alft(
            "data",
            "data.path=data.jsonl",
            "data.held_out_fraction=0",
            *overrides,
            "--out=rows.jsonl",
        )
        return [json.loads(line) for line in Path("rows.jsonl").read_text().splitlines()]

    return rows


@pytest.fixture
def evaluate(alft):
    def result(*arguments):
        Path("out.json").unlink(missing_ok=True)
        alft("eval", *arguments, "--out=out.json")
        return json.loads(Path("out.json").read_text())

    return result


@pytest.mark.parametrize(
    ("labels", "read_as"),
    [
        (["7", "proof", r"\pi", "notfound", "N/A"], ["7", None, r"\pi", None, None]),
        (["pudding", "proof", "lemma"], ["pudding", "proof", "lemma"]),
    ],
)
def test_a_placeholder_among_mathematical_labels_is_no_label(read, labels, read_as):
    write({"problem": f"P{n}", "answer": label} for n, label in enumerate(labels))
    assert [row["answer"] for row in read()] == read_as


@pytest.mark.parametrize("wrap", [list, lambda turns: {"conversations": turns}])
def test_a_label_in_a_last_turn_that_has_no_text(read, wrap):
    reply = {"from": "assistant", "ground_truth": {"value": "4"}}
    write([wrap([{"from": "human", "value": "Double 2."}, reply])])
    (row,) = read()
    assert (row["prompt"], row["answer"]) == ([{"role": "user", "content": "Double 2."}], "4")


@pytest.mark.parametrize(
    ("last", "rows"),
    [(("sum", 3), 3), (("sum", 2), 3), (("sum", 12), 2), (("Total", 6), 2), (("sum", "=B2+B3"), 2)],
)
def test_a_last_row_is_a_total_only_if_it_adds_up(read, last, rows):
    write({"question": q, "answer": a} for q, a in (("add", 5), ("mul", 7), last))
    assert len(read()) == rows


@pytest.mark.parametrize(
    ("override", "prompt"),
    [
        ("data.question=Make {price} from {nums} or {tools}.", "Make 2 from [3, 8] or saw, axe."),
        ("data.question=It costs ${price}.", "It costs $2."),
        (r"data.question=It costs \${price}.", "It costs $2."),
        (r"data.instruction=Use \( and \)", "Use \\( and \\)\n\nQ"),
        (r"data.system=Find ${\bf v}$", "Find ${\\bf v}$\n\nQ"),
    ],
)
def test_a_text_is_taken_as_typed(read, override, prompt):
    write([{"question": "Q", "price": 2, "nums": [3, 8], "tools": ["saw", "axe"]}])
    assert read(override)[0]["prompt"] == prompt


def test_a_config_file_is_told_how_to_write_a_dollar_and_a_brace(alft):
    Path("own/experiment").mkdir(parents=True)
    Path("own/experiment/mine.yaml").write_text("# @package _global_\ndata:\n  system: ${price}")
    assert r"write \${" in alft("data", "experiment=mine", "--config-dir=own", code=2).err


def test_options_imply_that_answers_are_letters(alft, evaluate, tmp_path):
    write_inputs(tmp_path)
    write({"question": "ab" * n, "choices": ["a", "b"], "answer": "B"} for n in range(1, 5))
    run = [*SHORT, "data.path=data.jsonl", "steps=1", "K=2", "prompts_per_step=1", "output_dir=run"]
    for _ in range(2):
        alft("train", *run, "resume=true")
    assert RunFolder(Path("run")).read_config()[0]["answers"]["kind"] == "choice"
    for other, kind in (([], "choice"), (["data.path=prompts.jsonl"], "math")):
        assert evaluate("run", *other)["protocol"]["answers"]["kind"] == kind
    mixed = alft("eval", "model", *run[1:4], "data.held_out_sets.other=prompts.jsonl", code=2)
    assert "answers.kind=choice" in mixed.err

    completions = ["B", "The answer is B. 101"]
    write([{"choices": ["99", "101"], "answer": "B", "completions": completions}])
    assert evaluate("data.jsonl")["metrics"]["accuracy"] == 1


def test_copies_of_a_held_out_row_are_one_prompt(evaluate, tmp_path):
    write_inputs(tmp_path)
    rows = [{"question": "ab" * n, "answer": "a"} for n in range(1, 6)]
    reading = *SHORT, "data.path=data.jsonl", "answers.kind=exact", "eval.prompts=4"
    write(rows)
    once = evaluate(*reading)
    write(rows * 32)
    assert evaluate(*reading)["metrics"] == once["metrics"] and once["prompts"] == 4
    write([rows[0], rows[0], rows[0] | {"answer": "b"}])  # Three observations of one prompt.
    assert evaluate(*reading)["prompts"] == 3


def test_samples_are_pooled_by_prompt_and_pass_at_k_is_of_all_prompts(evaluate):
    texts = {"p": ["1"] + ["2"] * 7, "q": ["2"] * 3}
    write({"problem": p, "gold": "1", "completion": text} for p in texts for text in texts[p])
    result = evaluate("data.jsonl")
    passes = {name: v for name, v in result["metrics"].items() if name[:-1] == "pass_at_"}
    assert result["prompts"] == 2
    assert passes == pytest.approx({f"pass_at_{k}": k / 8 / 2 for k in (1, 2, 3)})


@pytest.mark.parametrize("shared", [True, False])
def test_held_out_prompts_are_sampled_at_their_own_temperature_and_top_p(tmp_path, shared):
    settings = {"eval_temperature": 0.5, "eval_top_p": 0.8, "num_generations_eval": 256}
    held_out = {"eval_dataset": Dataset.from_dict({"prompt": ["ab"]})}
    held_out["estimator"] = get_estimator("euclidean")  # It has no table to solve.
    trainer = tiny.trainer(
        tmp_path, parts=held_out, max_completion_length=1, share_prompts=shared, **settings
    )
    chances = tiny.log_probs(trainer.model, [1, 2], [(n,) for n in range(4)], 0.5).exp().detach()
    chances *= torch.tensor([chances[chances > own].sum() < 0.8 for own in chances])
    (group,) = trainer.sample_held_out()
    found = torch.tensor([[t.text for t in group.traces].count(text) for text in ("", *"abc")])
    assert (chances == 0).any() and torch.equal(found == 0, chances == 0)
    torch.testing.assert_close(found / 256, chances / chances.sum(), atol=0.08, rtol=0)
    assert (trainer.generation_config.temperature, trainer.generation_config.top_p) == (1, 1)


def test_a_run_is_evaluated_at_those_and_from_any_folder(alft, evaluate, tmp_path, monkeypatch):
    write_inputs(tmp_path)
    own = "eval.temperature=0.5", "eval.top_p=0.8", "model.lora=false"
    alft("train", *SETTINGS, *own, "steps=1", "output_dir=run")
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    result, after = evaluate("../run"), RunFolder(Path("../run")).summary()["after"]
    assert (result["protocol"]["temperature"], result["protocol"]["top_p"]) == (0.5, 0.8)
    assert result["metrics"]["answer_entropy"] == after["answer_entropy"]
    assert evaluate("../run", "trainer.temperature=2")["protocol"]["temperature"] == 2
    assert "Untrained" in alft("sample", "../run", "ab", "-n", "1").out


@pytest.mark.filterwarnings("ignore:Setting `save_embedding_layers`")
def test_another_tools_adapter_with_added_tokens(alft, evaluate, tmp_path):
    tiny.model(tie_word_embeddings=True).save_pretrained("model")
    tokenizer = tiny.tokenizer()
    tokenizer.save_pretrained("model")
    tokenizer.add_tokens(["<q>"])
    network = AutoModelForCausalLM.from_pretrained("model")
    network.resize_token_embeddings(len(tokenizer), mean_resizing=False)
    get_peft_model(network, LoraConfig(target_modules=["q_proj"])).save_pretrained("adapter")
    tokenizer.save_pretrained("adapter")
    write([{"question": "<q>", "answer": "a"}])
    assert evaluate("adapter", *SHORT[1:], "data.path=data.jsonl")["prompts"] == 1

    refusal = alft("train", "model.name=adapter", "data.path=data.jsonl", code=2).err
    assert "merge_and_unload" in refusal and "alft merge" not in refusal
    shutil.rmtree("model")
    tiny.model(hidden_size=8).save_pretrained("model")
    assert "does not fit" in alft("eval", "adapter", *SHORT[1:], "data.path=data.jsonl", code=2).err


def test_answer_tags_that_are_special_tokens_are_kept(tmp_path):
    tokenizer = tiny.tokenizer()
    tokenizer.add_special_tokens({"additional_special_tokens": ["<answer>", "</answer>", "<x>"]})
    tokens = [tokenizer(f"c<x><answer>{letter}</answer>c<end>")["input_ids"] for letter in "aab"]
    reader = AnswerReader("exact")
    replies = Replies(Renderer(tokenizer), reader, [0], lambda _: True)
    assert [trace.answer for trace in replies.traces("ppp", tokens, [{}] * 3)] == list("aab")

    reward = game_reward(estimator="gold", extract_answer=reader)
    trainer = stock.trainer(tmp_path, reward, tiny.model(), "abc", "a")
    trainer.processing_class, trainer.num_generations = tokenizer, 3
    trainer.model.train()
    columns = {"completion_ids": tokens, "answer": ["a"] * 3, "log_metric": trainer._log_metric}
    assert reward(["p"] * 3, ["cac", "cac", "cbc"], **columns) == [1, 1, 0]


def test_game_reward_takes_none_for_no_answer_and_nan_for_no_label():
    first, _, none = game_reward()(["p"] * 3, ["1", "1", None])
    assert none < first
    with pytest.raises(InputError, match="got None"):
        game_reward()(None, ["1"] * 3)
    for settings in ({"estimator": "gold"}, {"game": "diversity", "among": "right"}):
        with pytest.raises(InputError, match="label"):
            game_reward(**settings)(["p"] * 3, ["1"] * 3, answer=[float("nan")] * 3)


def test_rows_whose_labels_vary_are_each_an_observation(alft):
    rows = [{"prompt": "a", "answer": label} for label in "1112"]
    rows += [{"prompt": "b", "answer": "3"}] * 4
    assert len(without_copies(rows)) == len(without_copies(rows * 32)) == 8
    lines = (json.dumps(row | {"completions": ["#### 1"] * 2}) + "\n" for row in rows)
    Path("samples.jsonl").write_text("".join(lines))
    alft("eval", "samples.jsonl", "--out", "out.json")
    assert json.loads(Path("out.json").read_text())["metrics"]["accuracy"] == 3 / 8
