"""The correction for vLLM's gap, on a sampler whose gap is known. tests/engines has vLLM."""

import copy

import pytest
import torch

from alft import GameGRPOConfig, group_advantages
from alft.errors import AlftWarning, InputError, TrainingFailed
from alft.estimators import get_estimator
from alft.trainers import probes
from alft.trainers.vllm import engine
from tests import tiny

GROUP, PROMPT = [(1, 0), (1, 2, 0), (2, 2, 1, 0), (0,)], [1, 2]
GAPS = torch.tensor([0.3, 1.2, -0.2, 0.1])
"""By how much the sampler's log-probability is below the policy's, at each place of a trace."""


class Skewed(engine.Engine):
    def __init__(self, args, context, model, **_):
        self.model, self.context, self.return_sampling_mask = model, None, False
        self.mode, self.enable_sleep_mode = "colocate", False

    def sync_weights(self):
        pass

    def generate(self, prompts, **_):
        log_probs = [by_token(self.model, t).detach() - GAPS[: len(t)] for t in GROUP]
        return prompts, list(map(list, GROUP)), [p[:, None].tolist() for p in log_probs], None, None


def by_token(network, trace):
    return tiny.log_probs(network, PROMPT, [trace[:n] for n in range(len(trace) + 1)]).diff()


def build(folder, network=None, mode=None, cap=None, **settings):
    settings |= {"vllm_importance_sampling_mode": mode, "vllm_importance_sampling_clip_max": cap}
    own = {"use_vllm": True, "vllm_max_gap": None, "per_device_train_batch_size": 4, "beta": 0.3}
    return tiny.trainer(folder, network, ["ab"], **own | settings)


@pytest.fixture(autouse=True)
def skewed(monkeypatch):
    monkeypatch.setattr(engine, "Engine", Skewed)


@pytest.mark.filterwarnings("ignore::alft.errors.AlftWarning")
@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize(
    ("mode", "cap", "weigh"),
    [
        (None, None, lambda gaps: gaps.exp().clamp(max=3)),
        ("token_mask", 3.0, lambda gaps: gaps.exp() * (gaps.exp() <= 3)),
        ("sequence_mask", None, lambda gaps: gaps.sum().exp().expand_as(gaps)),
        ("sequence_truncate", None, lambda gaps: gaps.sum().exp().clamp(max=3).expand_as(gaps)),
    ],
)
def test_the_whole_advantage_with_its_kl_is_weighted(tmp_path, mode, cap, weigh, shared):
    network = tiny.model()
    reference = copy.deepcopy(network)
    trainer = build(tmp_path, network, mode, cap, share_prompts=shared)
    tiny.nudge(network)
    (found,) = tiny.gradients(trainer, [None])

    kl = (
        tiny.log_probs(network, PROMPT, GROUP) - tiny.log_probs(reference, PROMPT, GROUP)
    ).detach()
    ids = torch.tensor([[0, 0, 1, -1]])
    (advantages,) = group_advantages(ids, get_estimator(), extra_rewards=-0.3 * kl[None])
    weights = [weigh(GAPS[: len(trace)]) for trace in GROUP]
    sums = torch.stack([w @ by_token(network, t) for w, t in zip(weights, GROUP, strict=True)])
    parts = torch.autograd.grad(-(advantages * sums).mean() / 4, list(network.parameters()))
    expected = torch.cat([part.flatten() for part in parts])
    assert (found - expected).norm() < 1e-4 * expected.norm()

    gaps, every = torch.cat([GAPS[: len(trace)] for trace in GROUP]), torch.cat(weights)
    assert tiny.logged(trainer, "log_prob_gap") == [
        pytest.approx(float(gaps.abs().mean()), abs=1e-4)
    ]
    size = float(every.mean() ** 2 / every.square().mean())
    assert tiny.logged(trainer, "effective_sample_size") == [pytest.approx(size, abs=1e-4)]


def test_any_correction_is_allowed_and_none_is_refused(tmp_path):
    assert (
        build(tmp_path, mode="sequence_mask", cap=3.0).args.vllm_importance_sampling_clip_max == 3
    )
    with pytest.raises(InputError, match="correction=False"):
        build(tmp_path, vllm_importance_sampling_correction=False)


def test_a_cap_alone_truncates_and_drops_nothing(tmp_path):
    args = GameGRPOConfig(str(tmp_path), use_vllm=True, vllm_importance_sampling_clip_max=2.0)
    assert args.vllm_importance_sampling_mode == "token_truncate"


def test_a_step_that_rests_on_one_trace_is_warned_of(tmp_path):
    with pytest.warns(AlftWarning) as caught:
        build(tmp_path, mode="sequence_mask", cap=3.0).train()
    assert sum("step 1 rests on 10% of its batch" in str(w.message) for w in caught) == 1


def test_processes_that_share_an_engine_share_a_seed_in_evaluation(tmp_path, monkeypatch):
    trainer = build(tmp_path, vllm_mode="colocate", vllm_tensor_parallel_size=2, seed=7)
    seeds = []
    for rank in range(4):
        monkeypatch.setattr(GameGRPOConfig, "process_index", rank)
        with trainer.sampler.own_random_numbers():
            seeds.append(torch.initial_seed())
    assert seeds == [7, 7, 8, 8]


def test_an_evaluation_of_weights_that_are_not_finite_is_refused(tmp_path):
    trainer = build(tmp_path)
    batch = probes.Probes.of(trainer).draw([PROMPT] * 4)
    trainer.model.lm_head.weight.data[2] = torch.nan
    with pytest.raises(TrainingFailed, match="not finite"):
        trainer._gap.probe(batch, probes.Probes.of(trainer).scored)
