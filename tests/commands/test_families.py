import json
import shutil
from functools import cache
from pathlib import Path

import pytest
import torch
from peft import LoraConfig, PeftModel, get_peft_model
from safetensors.torch import load_file, save_file
from transformers import AutoModelForCausalLM

from alft.runs import assembly, evaluation
from alft.runs.config import compose
from tests import families, tiny

RUN = [
    "model.name=model",
    "data.path=prompts.jsonl",
    "data.held_out_fraction=0.4",
    "answers.kind=exact",
    "answers.pattern=^(.).",
    "estimator=euclidean",
    "game=diversity",
    "K=8",
    "prompts_per_step=2",
    "steps=2",
    "eval.samples=4",
    "model.lora_rank=2",
    "trainer.save_steps=1",
    "trainer.learning_rate=0.03",
    "trainer.max_completion_length=3",
    "output_dir=run",
]
TOKENS = torch.tensor([[1, 2, 3, 4, 5]])


@cache
def groups(*chosen, plain=compose._compose_groups):
    return plain(dict(chosen), None)


@pytest.fixture
def models(alft, monkeypatch):
    """Each model that a command trains or evaluates."""
    built, plain = [], assembly.build_trainer

    def build(*arguments):
        trainer = plain(*arguments)
        built.append(trainer.model)
        return trainer

    monkeypatch.setattr(assembly, "build_trainer", build)
    load = evaluation.load_model
    monkeypatch.setattr(
        evaluation, "load_model", lambda *a, **k: built.append(load(*a, **k)) or built[-1]
    )
    # This would take longer than the models do.
    monkeypatch.setattr(compose, "_compose_groups", lambda chosen, _: groups(*chosen.items()))
    rows = ({"prompt": prompt, "answer": "a"} for prompt in ("ab", "c", "bcad", "aa", "dca"))
    Path("prompts.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    return built


def save(family):
    network = families.network(family)
    network.save_pretrained("model")
    tiny.tokenizer(families.LETTERS).save_pretrained("model")
    return network


def logits(model):
    with torch.no_grad():
        return model.eval()(input_ids=TOKENS).logits


@pytest.mark.parametrize("lora", [True, False], ids=["lora", "full"])
@pytest.mark.parametrize("family", tiny.two_quick(families.FAMILIES, ("qwen2", "gemma3")))
def test_a_family_trains_resumes_evaluates_and_reloads(alft, models, family, lora):
    start, command = save(family), ["train", *RUN, f"model.lora={lora}", "eval.prompts=0"]
    alft(*command)
    trained = logits(models[-1])
    assert (trained - logits(start)).abs().max() > 1e-2

    for later in ("final", "checkpoint-2"):
        shutil.rmtree(Path("run", later))
    Path("run/summary.json").unlink()
    assert "Resuming from" in alft(*command, "resume=true").err
    alft("eval", "run", "eval.prompts=2")
    if lora:
        reloaded = PeftModel.from_pretrained(type(start).from_pretrained("model"), "run/final")
    else:
        reloaded = type(start).from_pretrained("run/final")
    _, resumed, evaluated = models
    for model in (resumed, evaluated, reloaded):
        torch.testing.assert_close(logits(model), trained, atol=1e-4, rtol=0)


def adapter_on(network):
    adapted = get_peft_model(network, LoraConfig(target_modules=["q_proj", "v_proj"]))
    tiny.nudge(adapted, 0.3)
    adapted.save_pretrained("adapter")
    return adapted


def test_an_adapter_that_was_trained_on_the_text_model_alone_is_evaluated_on_that(alft, models):
    save("qwen3_5")
    adapted = adapter_on(AutoModelForCausalLM.from_pretrained("model"))
    alft("eval", "adapter", *RUN[1:-1])
    torch.testing.assert_close(logits(models[-1]), logits(adapted))


@pytest.mark.parametrize("new_name", [None, "base_model.model.model.other.lora_A.weight"])
def test_an_adapter_that_does_not_load_whole_is_an_error(alft, models, new_name):
    save("llama")
    adapter_on(AutoModelForCausalLM.from_pretrained("model"))
    weights = load_file("adapter/adapter_model.safetensors")
    if new_name:
        weights[new_name] = torch.zeros(2, 2)
    else:
        weights.popitem()
    save_file(weights, "adapter/adapter_model.safetensors")
    assert "does not fit this model" in alft("eval", "adapter", *RUN[1:-1], code=2).err
