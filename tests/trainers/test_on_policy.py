"""Where stock TRL would sample one policy and score another, or fail late."""

import ast
import copy
import random
import re
import socket
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from datasets import Dataset
from peft import LoraConfig, get_peft_model
from transformers import set_seed

from alft import GameGRPOConfig
from alft.errors import InputError
from tests import tiny

both_paths = pytest.mark.parametrize("shared", [True, False], ids=["shared", "plain"])


@both_paths
def test_padding_does_not_move_a_log_probability(tmp_path, shared):
    network = tiny.model("gpt2")
    trainer = tiny.trainer(tmp_path, network, share_prompts=shared)
    ids, mask = torch.tensor([[0, 0, 1, 2, 3], [3, 2, 1, 2, 0]]), torch.ones(2, 5, dtype=torch.long)
    mask[0, :2] = 0
    found = trainer._get_per_token_logps_and_entropies(network, ids, mask, 2)[0].sum(dim=1)
    exact = [tiny.log_probs(network, [1], [(2, 3)]), tiny.log_probs(network, [3, 2, 1], [(2, 0)])]
    torch.testing.assert_close(found, torch.cat(exact))


@both_paths
@pytest.mark.parametrize(
    ("architecture", "rate"), [("gpt2", "attn_pdrop"), ("llama", "attention_dropout")]
)
def test_the_kl_starts_at_zero_for_a_model_in_memory_that_has_dropout(
    tmp_path, architecture, rate, shared
):
    network = tiny.model(architecture, **{rate: 0.5})
    trainer = tiny.trainer(tmp_path, network, beta=1.0, share_prompts=shared)
    trainer.train()
    first, second = tiny.logged(trainer, "kl")
    assert abs(first) < 1e-5 < abs(second)


@both_paths
def test_a_models_own_sampling_settings_do_not_leak(tmp_path, shared):
    def samples(**own_settings):
        network = tiny.model()
        network.generation_config.update(do_sample=True, **own_settings)
        trainer = tiny.trainer(tmp_path, network, max_steps=1, share_prompts=shared)
        trainer.train()
        return [trace.text for group in trainer.groups for trace in group.traces]

    own = {"suppress_tokens": [1], "min_p": 0.9, "typical_p": 0.2, "no_repeat_ngram_size": 1}
    assert samples(**own) == samples()


@both_paths
def test_a_trace_stops_at_a_stop_string(tmp_path, shared):
    trainer = tiny.trainer(
        tmp_path,
        stop_strings=["bc", "a"],
        max_completion_length=12,
        num_generations=8,
        per_device_train_batch_size=32,
        max_steps=1,
        share_prompts=shared,
    )
    trainer.train()
    traces = [trace for group in trainer.groups for trace in group.traces]
    stopped = [trace for trace in traces if "bc" in trace.text or "a" in trace.text]
    assert len(stopped) > 4
    for trace in stopped:
        assert "bc" not in trace.text[:-1] and "a" not in trace.text[:-1] and not trace.cut_off


def test_the_reference_is_the_model_in_memory_and_not_its_folder(tmp_path):
    tiny.model().save_pretrained(tmp_path / "model")
    network = type(tiny.model()).from_pretrained(tmp_path / "model")
    tiny.nudge(network)
    before = copy.deepcopy(network)
    trainer = tiny.trainer(tmp_path, network, beta=0.1)
    trainer.train()
    assert torch.equal(tiny.weights(trainer.ref_model), tiny.weights(before))


@pytest.mark.parametrize(
    ("prompts", "message"),
    [
        (["a"], "one step takes 2, and the training data has 1"),
        (["a", "b" * 61], "Prompt 2 has 61 tokens.*context of 64"),
        (["a", ""], "Prompt 2 of the training data is empty"),
        (Dataset.from_dict({"question": ["a", "b"]}), "needs a `prompt` column"),
    ],
)
def test_unusable_prompts_are_refused_before_training(tmp_path, prompts, message):
    with pytest.raises(InputError, match=message):
        tiny.trainer(tmp_path, prompts=prompts)


def test_a_trainer_makes_no_network_call(tmp_path, monkeypatch):
    calls = []
    monkeypatch.delenv("HF_HUB_DISABLE_TELEMETRY")
    monkeypatch.delenv("CI", raising=False)
    monkeypatch.setattr(socket.socket, "connect", lambda _, address: calls.append(address))
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_DISABLE_TELEMETRY", False)
    sender = "huggingface_hub.utils._telemetry._start_telemetry_thread"
    monkeypatch.setattr(sender, lambda: calls.append("telemetry"))
    tiny.trainer(tmp_path).train()
    assert not calls


@pytest.mark.skipif(torch.accelerator.is_available(), reason="needs a machine with no accelerator")
@pytest.mark.filterwarnings("error::alft.errors.AlftWarning")
def test_the_defaults_suit_a_cpu_and_draw_no_warning(tmp_path):
    args = GameGRPOConfig(str(tmp_path))
    assert args.use_cpu and not args.bf16 and not args.use_transformers_continuous_batching
    assert (args.loss_type, args.scale_rewards) == ("dr_grpo", "none")


@pytest.mark.parametrize(
    ("setting", "value"),
    [
        ("top_p", 0.9),
        ("top_k", 5),
        ("repetition_penalty", 1.1),
        ("scale_rewards", "group"),
        ("num_iterations", 2),
        ("steps_per_generation", 2),
        ("loss_type", "dapo"),
        ("router_aux_loss_coef", 0.1),
        ("mask_truncated_completions", True),
        ("use_transformers_continuous_batching", True),
    ],
)
def test_a_setting_that_biases_the_gradient_is_refused_with_its_remedy(tmp_path, setting, value):
    with pytest.raises(InputError, match=f"{setting}={value} ") as refusal:
        GameGRPOConfig(str(tmp_path), **{setting: value})
    remedy = ast.literal_eval(re.search(r"Set it to (\S+)\.", str(refusal.value))[1])
    for settings in (
        {setting: remedy},
        {setting: value, "allow_bias": True},
        {setting: value, "mode": "paper"},
    ):
        assert getattr(GameGRPOConfig(str(tmp_path), **settings), setting) == settings[setting]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"game": "coherance"}, "Did you mean 'coherence'"),
        ({"num_generations": 1}, "K must be from 2 to 256"),
        ({"num_generations": 3}, "divisible"),
        ({"beta": -1}, "beta must be 0 or more"),
        ({"remove_unused_columns": True}, "would drop the labels"),
        ({"stop_strings": ["c"], "mask_truncated_completions": True}, "would drop every trace"),
        ({"average_rate": 0.5, "mode": "paper"}, "needs mode=unbiased"),
    ],
)
def test_bad_settings_are_refused(tmp_path, settings, message):
    with pytest.raises(InputError, match=message):
        GameGRPOConfig(str(tmp_path), **settings)


def test_the_adapters_of_a_quantised_model_are_trained_in_float32(tmp_path):
    adapter = get_peft_model(tiny.model(), LoraConfig(target_modules="all-linear")).bfloat16()
    adapter.get_base_model().is_quantized = True
    adapter.get_base_model().hf_quantizer = SimpleNamespace(
        is_trainable=True, is_qat_trainable=False
    )
    trainer = tiny.trainer(tmp_path, adapter)
    assert {p.dtype for p in trainer.model.parameters() if p.requires_grad} == {torch.float32}


def test_training_weights_of_16_bits_is_refused(tmp_path):
    with pytest.raises(InputError, match="bfloat16, which rounds most small updates away"):
        tiny.trainer(tmp_path, tiny.model().bfloat16())


def test_the_kl_starts_at_zero_in_16_bits_too(tmp_path):
    network = tiny.model(hidden_size=64, initializer_range=0.5).bfloat16()
    trainer = tiny.trainer(
        tmp_path, network, beta=1.0, max_steps=1, max_completion_length=12, allow_unsafe=True
    )
    trainer.train()
    assert {trace.log_ratio for group in trainer.groups for trace in group.traces} == {0}


def test_an_adapter_that_moves_the_reference_is_refused(tmp_path):
    adapter = LoraConfig(
        r=2, target_modules="all-linear", task_type="CAUSAL_LM", init_lora_weights="pissa"
    )
    with pytest.raises(InputError, match="changes the base weights"):
        tiny.trainer(tmp_path, beta=0.1, parts={"peft_config": adapter})
    with pytest.raises(InputError, match="changes the base weights"):
        tiny.trainer(tmp_path, get_peft_model(tiny.model(), adapter), beta=0.1)


def test_a_mixture_of_experts_adds_nothing_to_the_objective(tmp_path):
    trainer = tiny.trainer(tmp_path, tiny.model("mixtral"), kind=tiny.Scripted)
    assert not tiny.gradients(trainer, [[(1, 2, 0)] * 8]).any()


def test_no_top_k_means_every_token(tmp_path):
    letters = "".join(map(chr, range(256, 356)))
    network = tiny.model(letters=letters, initializer_range=0.02)
    settings = {"top_k": None, "share_prompts": False, "max_completion_length": 1}
    trainer = tiny.trainer(tmp_path, network, letters, letters=letters, **settings)
    traces = trainer._generate_single_turn([[1]] * 500)[0]
    assert len(set(map(tuple, traces))) > 90


def test_an_evaluation_leaves_every_source_of_random_numbers_as_it_was(tmp_path):
    trainer = tiny.trainer(tmp_path, parts={"eval_dataset": Dataset.from_dict({"prompt": ["a"]})})

    def draws(evaluate):
        set_seed(5)
        if evaluate:
            trainer.evaluate()
        return random.random(), np.random.rand(), torch.rand(()).item()

    assert draws(evaluate=True) == draws(evaluate=False)
