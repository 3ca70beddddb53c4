"""TRL's vLLM path, with a stand-in for the engine whose distribution is off."""

import copy
from types import SimpleNamespace

import pytest
import torch
from trl.trainer import grpo_trainer

from alft.errors import AlftWarning
from tests import tiny

GROUP, PROMPT = [(1, 0), (1, 2, 0), (2, 2, 1, 0), (0,)], [1, 2]
GAP = 0.4
"""By how much the engine's log-probability of each token is below the policy's."""


class Engine:
    def __init__(self, model, generation_kwargs, **options):
        self.model, self.generation_kwargs = model, generation_kwargs
        self.temperature, self.return_sampling_mask = options["temperature"], False
        self.vllm_client = SimpleNamespace(get_server_info=lambda: {"model_config": SERVER})
        self.temperatures = []

    def sync_weights(self):
        pass

    def generate(self, prompts, **_):
        self.temperatures.append(self.temperature)
        traces, log_probs = GROUP[: len(prompts)], []
        for trace in traces:
            beginnings = [trace[:length] for length in range(len(trace) + 1)]
            steps = tiny.log_probs(self.model, PROMPT, beginnings).diff() - GAP
            log_probs.append([[value] for value in steps.tolist()])
        return prompts, list(map(list, traces)), log_probs, None, None


SERVER = {"return_sampling_mask": False, "logprobs_mode": "processed_logprobs", "max_model_len": 64}


def build(folder, network=None, **settings):
    return tiny.trainer(
        folder, network, ["ab"], per_device_train_batch_size=4, use_vllm=True, beta=0.3, **settings
    )


@pytest.fixture(autouse=True)
def engine(monkeypatch):
    monkeypatch.setattr(grpo_trainer, "VLLMGeneration", Engine)


@pytest.mark.parametrize("mode", ["colocate", "server"])
@pytest.mark.parametrize("shared", [True, False])
def test_the_whole_advantage_with_its_kl_is_weighted_by_the_ratio_of_whole_traces(
    tmp_path, mode, shared
):
    network = tiny.model()
    reference = copy.deepcopy(network)
    trainer = build(tmp_path, network, vllm_mode=mode, share_prompts=shared)
    tiny.nudge(network)
    (found,) = tiny.gradients(trainer, [None])

    log_policy = tiny.log_probs(network, PROMPT, GROUP)
    log_ratio = (log_policy - tiny.log_probs(reference, PROMPT, GROUP)).detach()
    advantages = trainer.rules.advantages(
        torch.tensor([[0, 0, 1, -1]]), None, -0.3 * log_ratio[None]
    )[0]
    weights = torch.tensor([GAP * len(trace) for trace in GROUP]).exp()
    loss = -(weights * advantages * log_policy).mean() / 4
    expected = torch.cat(
        [g.flatten() for g in torch.autograd.grad(loss, list(network.parameters()))]
    )
    assert (found - expected).norm() < 1e-4 * expected.norm()


def test_stop_strings_and_greedy_decoding_reach_the_engine(tmp_path):
    trainer = build(tmp_path, stop_strings=["cc"])
    trainer.greedy_completions(["ab"])
    engine = trainer.vllm_generation
    assert (engine.generation_kwargs["stop"], engine.temperatures, engine.temperature) == (
        ["cc"],
        [0],
        1,
    )


@pytest.mark.parametrize(
    ("name", "value"), [("mode", "token_mask"), ("clip_max", 3.0), ("correction", False)]
)
def test_a_correction_that_is_not_exact_is_warned_of(tmp_path, name, value):
    with pytest.warns(AlftWarning, match=f"vllm_importance_sampling_{name}={value}"):
        build(tmp_path, **{f"vllm_importance_sampling_{name}": value})


def test_processes_that_share_an_engine_share_a_seed_in_evaluation(tmp_path):
    trainer = build(tmp_path, vllm_mode="colocate", vllm_tensor_parallel_size=2, seed=7)
    seeds = []
    for rank in range(4):
        trainer.accelerator = SimpleNamespace(process_index=rank, device=torch.device("cpu"))
        with trainer._own_random_numbers():
            seeds.append(torch.initial_seed())
    assert seeds == [7, 7, 8, 8]
