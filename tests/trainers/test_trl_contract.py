"""Every private part of TRL and Transformers that alft relies on.

If one of these fails after an upgrade, read that method's new source before widening the range in
pyproject.toml. The tests beside this one then say whether the gradient is still right.
"""

import inspect
import re
from pathlib import Path
from unittest.mock import Mock

import pytest
from trl import GRPOTrainer
from trl.generation.vllm_generation import VLLMGeneration
from trl.trainer import grpo_trainer, utils

import alft
from alft import GameGRPOTrainer
from alft.trainers.loading import local_sampler
from alft.trainers.sampler import NO_IMAGES
from alft.trainers.vllm.engine import Engine
from tests import tiny

# The leading parameters of each method that alft overrides or calls.
METHODS = {
    "_calculate_rewards": "inputs prompts completions completion_ids_list",
    "_generate_and_score_completions": "inputs",
    "_generate_single_turn": "prompt_ids images",
    "_get_output_dir": "trial",
    "_get_per_token_logps_and_entropies": "model input_ids attention_mask logits_to_keep",
    "_get_train_sampler": "dataset",
    "_load_from_checkpoint": "resume_from_checkpoint model",
    "_load_optimizer_and_scheduler": "checkpoint",
    "_save_checkpoint": "model trial",
    "_tokenize_prompts": "prompts",
}
# Why no public hook does the job of each override.
OVERRIDDEN = {
    "_calculate_rewards": "TRL returns neither the completions nor each function's rewards.",
    "_generate_and_score_completions": "Nothing else can replace the advantages.",
    "_generate_single_turn": "`rollout_func` is experimental, and is the user's to set.",
    "_get_per_token_logps_and_entropies": "Scoring has no hook.",
    "_get_train_sampler": "The loader wraps its sampler before anything public sees it.",
    "_save_checkpoint": "`on_save` comes after the files have their names.",
    "_tokenize_prompts": "TRL would close a started turn, and give a rendered text a second BOS.",
}
ATTRIBUTES = (
    "_buffered_inputs",
    "_is_vlm",
    "_last_loaded_step",
    "_logs",
    "_metrics",
    "_step",
    "_tokenizer",
    "eos_token_ids",
)


@pytest.mark.parametrize("name", METHODS)
def test_the_method_is_there_with_its_parameters(name):
    assert hasattr(GRPOTrainer, name), f"GRPOTrainer.{name} is gone, and alft relies on it."
    expected = METHODS[name].split()
    found = list(inspect.signature(getattr(GRPOTrainer, name)).parameters)[1:]
    assert found[: len(expected)] == expected, f"GRPOTrainer.{name} now takes {found}."


def test_every_private_method_that_alft_overrides_is_listed():
    layers = [layer for layer in GameGRPOTrainer.__mro__ if layer.__module__.startswith("alft.")]
    overridden = {
        name
        for layer in layers
        for name, member in vars(layer).items()
        if inspect.isfunction(member)
        and name[0] == "_"
        and name[1] != "_"
        and hasattr(GRPOTrainer, name)
    }
    assert overridden == OVERRIDDEN.keys() <= METHODS.keys()


def test_the_attributes_and_the_batch_are_as_alft_expects(tmp_path):
    trainer = tiny.trainer(tmp_path, beta=0.1)
    trl_source = inspect.getsource(GRPOTrainer)
    assert not [name for name in ATTRIBUTES if not re.search(rf"self\.{name} = ", trl_source)]
    assert not [
        name for name in {*ATTRIBUTES} - {"_last_loaded_step"} if not hasattr(trainer, name)
    ]
    assert isinstance(utils._CHUNKED_LOGPROB_CHUNK_SIZE, int)
    assert callable(grpo_trainer.create_model_from_path)
    assert callable(grpo_trainer.model_accepts_images)
    batch = GRPOTrainer._generate_and_score_completions(trainer, [{"prompt": "ab"}] * 4)
    needed = {
        "prompt_ids",
        "prompt_mask",
        "completion_ids",
        "completion_mask",
        "advantages",
        "ref_per_token_logps",
    }
    assert needed <= set(batch)


def test_every_private_name_of_trls_that_alft_uses_is_listed():
    sources = (inspect.getsource(kind) for kind in (*GRPOTrainer.__mro__[:-1], VLLMGeneration))
    theirs = set(re.findall(r"(?:self\.|def )(_[a-z]\w+)", "".join(sources)))
    ours = "".join(path.read_text() for path in Path(alft.__file__).parent.glob("trainers/**/*.py"))
    used = set(re.findall(r'(?:(?:self|trainer|super\(\))\.|"|, )(_[a-z]\w+)', ours)) & theirs
    assert used - {*METHODS, *ATTRIBUTES} == sleep_flags()


def test_prompts_of_text_go_to_sampling_as_trl_itself_passes_them(tmp_path):
    trainer = tiny.trainer(tmp_path)
    assert GRPOTrainer._tokenize_prompts(trainer, ["ab"]) == ([[1, 2]], *NO_IMAGES)
    call = inspect.signature(GRPOTrainer._generate_single_turn).bind(trainer, [], *NO_IMAGES, 7)
    assert call.arguments["num_generations"] == 7


def sleep_flags():
    """Whatever TRL's engine notes of its state in the methods that put vLLM to sleep or wake it."""
    methods = filter(inspect.isfunction, vars(VLLMGeneration).values())
    sources = [s for s in map(inspect.getsource, methods) if re.search(r"llm\.(sleep|wake)", s)]
    return set(re.findall(r"self\.(_\w+) = (?:True|False)", "".join(sources)))


def test_each_of_trls_flags_follows_the_engine_when_alft_wakes_it():
    engine, flags = Engine.__new__(Engine), sleep_flags()
    vars(engine).update(dict.fromkeys(flags, True), llm=Mock(), enable_sleep_mode=True)
    assert flags
    with engine.awake():
        assert not [flag for flag in flags if getattr(engine, flag)]
    assert not [flag for flag in flags if not getattr(engine, flag)]


def test_an_evaluation_with_no_trainer_samples_by_trls_own_settings(tmp_path):
    trainer = tiny.trainer(
        tmp_path, top_p=0.9, generation_kwargs={"typical_p": 0.5}, allow_bias=True
    )
    sampler = local_sampler(tiny.model(), tiny.tokenizer(), trainer.args, False, 10)
    assert sampler.config.to_dict() == trainer.generation_config.to_dict()
