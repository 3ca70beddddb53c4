"""Trials of vLLM alone, each of which needs a process to itself. test_vllm.py starts them."""

import sys

import pytest
import torch
import trl
from datasets import Dataset
from transformers import AutoModelForCausalLM

from alft import cli
from alft.errors import InputError, TrainingFailed
from alft.trainers.overriding import overridden
from alft.trainers.vllm.engine import Engine
from tests import tiny
from tests.engines.setups import COLOCATE, SETTINGS

PROMPTS = ["ab", "c", "bca", "aa"]


def build(**settings):
    held_out = Dataset.from_dict({"prompt": PROMPTS, "answer": list("abca")})
    network = AutoModelForCausalLM.from_pretrained("model")
    parts = {"eval_dataset": held_out}
    return tiny.trainer("run", network, PROMPTS, parts=parts, use_vllm=True, **settings)


def greedy(network, prompt):
    tokens = network.generate(
        torch.tensor([[" abc".index(c) for c in prompt]]), do_sample=False, max_new_tokens=4
    )
    return tokens[0, len(prompt) :].tolist()


def counted(owner, name, calls):
    plain = getattr(owner, name)
    return overridden(owner, **{name: lambda *a, **k: calls.append(a) or plain(*a, **k)})


def colocated():
    trainer = build(
        vllm_mode="colocate",
        vllm_enable_sleep_mode=True,
        num_generations=2,
        per_device_train_batch_size=2,
        num_generations_eval=8,
        per_device_eval_batch_size=16,
    )
    engine = trainer.vllm_generation
    assert engine.llm.llm_engine.vllm_config.scheduler_config.max_num_seqs == 16
    tiny.nudge(trainer.model)
    with counted(engine, "sync_weights", syncs := []), counted(engine, "generate", batches := []):
        trainer.sample_held_out()
    assert (len(syncs), len(batches)) == (1, 3)
    assert engine.llm.llm_engine.is_sleeping()
    trainer.train()  # Its first rollout must wake what the evaluation put to sleep.
    expected = [greedy(trainer.model, prompt) for prompt in PROMPTS]
    assert trainer.greedy_completions(PROMPTS) == expected
    assert engine.llm.llm_engine.is_sleeping()

    # With top_k, TRL asks for each token's candidates. A CPU cannot give them, but it does apply
    # the same rules to a request.
    with (
        overridden(engine.llm.llm_engine.input_processor.model_config, return_sampling_mask=True),
        overridden(engine, top_k=2, return_sampling_mask=True),
        engine.greedily(),
        overridden(engine, return_sampling_mask=False),
    ):
        assert trainer.sampler.sampled(PROMPTS) == expected

    with pytest.raises(InputError, match=r"need 7 tokens.*room for 6.*vllm_max_model_length"):
        build(vllm_mode="colocate", vllm_max_model_length=6)

    with overridden(Engine, sync_weights=lambda _: None):
        assert cli.main(["check", *SETTINGS, *COLOCATE]) == 1
    with pytest.raises(InputError, match="vLLM cannot start"):
        build(vllm_mode="colocate", vllm_max_model_length=1000)


def served():
    def traces(**settings):
        return build(vllm_mode="server", **settings).sampler.sampled(["ab"] * 4 + ["c", "ab"] * 6)

    first = traces(seed=1)
    assert first == traces(seed=1) != traces(seed=2)
    assert len(set(map(tuple, first[:4]))) > 1 and len(set(map(tuple, first[5::2]))) > 1

    stopped = traces(stop_strings=["cc", "cb", "ca", "bb", "a"])
    assert any(1 in trace for trace in stopped) and not any(1 in trace[:-1] for trace in stopped)

    with pytest.raises(InputError, match=r"room for 32\. Raise the server's --max-model-len"):
        build(vllm_mode="server", max_completion_length=30)

    trainer = build(vllm_mode="server", max_steps=3, per_device_train_batch_size=16)
    trainer.vllm_generation.sync_weights()
    tiny.nudge(trainer.model, 0.1)
    before = tiny.weights(trainer.model)
    with overridden(Engine, sync_weights=lambda _: None):
        for work in (trainer.train, trainer.sample_held_out):
            with pytest.raises(TrainingFailed, match="other weights than the policy"):
                work()
    assert torch.equal(tiny.weights(trainer.model), before)

    trainer.vllm_generation.lease._write("someone else's")
    with pytest.raises(TrainingFailed, match="taken over"):
        trainer.sample_held_out()


if __name__ == "__main__":
    print("With", trl.__file__)
    {"colocated": colocated, "served": served}[sys.argv[1]]()
