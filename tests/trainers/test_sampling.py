"""Long traces: the batch changes no trace, and one that ends costs the others nothing."""

import json
from collections import Counter

import pytest
import torch
from peft import LoraConfig, get_peft_model
from torch.utils._python_dispatch import TorchDispatchMode

from alft.errors import TrainingFailed
from alft.trainers.probes import Probes
from alft.trainers.sharing import attention, local, memory, sampling
from alft.trainers.sharing.cache import in_place
from alft.trainers.sharing.fast_weights import folded_adapters
from alft.trainers.sharing.sampling import sample, stem_of
from tests import tiny

STEM = [1, 2, 3] * 6
PROMPTS = [STEM + rest for rest in ([1], [2, 2, 3, 1], [3, 1], [1, 1, 1, 2, 3]) for _ in range(3)]


def network_of(family, **options):
    network = tiny.family(family, max_position_embeddings=256, **options).eval()
    attention.install(network)
    return network


def drawn(network, prompts, batch):
    torch.manual_seed(0)
    return sample(network, prompts, 40, 1.0, lambda tokens: tokens[-2:] == [1, 2], batch)


DECODED = ["llama", "gpt2", "qwen2", "gpt_oss", "gemma4_text", "qwen3_5_text"]
for_each_family = pytest.mark.parametrize("family", tiny.two_quick(DECODED, ("llama", "gpt_oss")))


@for_each_family
def test_every_batch_draws_the_same_traces_with_their_true_log_probabilities(family):
    network = network_of(family)
    together = drawn(network, PROMPTS, None)
    assert len({len(trace.tokens) for trace in together}) > 3
    for batch in (1, 5):
        traces = drawn(network, PROMPTS, batch)
        assert [trace.tokens for trace in traces] == [trace.tokens for trace in together]
        for prompt, trace in zip(PROMPTS, traces, strict=True):
            exact = tiny.log_probs(network, prompt, [trace.tokens]).item()
            assert sum(trace.log_probs) == pytest.approx(exact, abs=1e-4)


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    return lambda: tiny.sample_as_on_a_gpu(monkeypatch)


@for_each_family
def test_bursts_and_the_paged_cache_change_no_trace(family, as_on_a_gpu):
    network = network_of(family)
    cases = [(PROMPTS, 5), ([[1], [2, 3], [1]], None), ([[1]] * 2, None), ([STEM * 3] * 3, 2)]
    expected = [drawn(network, prompts, None) for prompts, _ in cases]
    as_on_a_gpu()
    for case, traces in zip(cases, expected, strict=True):
        for found, trace in zip(drawn(network, *case), traces, strict=True):
            assert found.tokens == trace.tokens
            assert found.log_probs == pytest.approx(trace.log_probs, abs=1e-4)
            assert found.entropy == pytest.approx(trace.entropy, abs=1e-3)


def test_the_paged_cache_holds_a_prompt_once_and_reuses_the_pages_of_finished_traces(
    monkeypatch, as_on_a_gpu
):
    def most_pages(prompts, batch):
        sizes = set()

        def kernel(layer, query, new, cache, *others):
            sizes.add(len(cache[0]))
            return tiny.paged_attention(layer, query, new, cache, *others)

        monkeypatch.setattr(sampling, "kernel_for", lambda _: kernel)
        sample(network_of("llama"), prompts, 8, 1.0, lambda tokens: tokens[-1] == 1, batch)
        return max(sizes)

    as_on_a_gpu()
    spare, stem, rests = 1, len(STEM), 0 + 3 + 1 + 4
    assert most_pages(PROMPTS, None) == spare + stem + rests + len(PROMPTS) * 8
    assert most_pages(PROMPTS * 4, 3) <= spare + stem + 3 * (4 + 8)


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("way", ["sampled", "greedy", "stream"])
def test_logits_that_are_not_finite_end_any_sampling_with_a_message(tmp_path, shared, way):
    trainer = tiny.trainer(tmp_path, share_prompts=shared)
    trainer.model.lm_head.weight.data[2] = torch.nan
    with pytest.raises(TrainingFailed, match="not finite"):
        if way == "stream":
            list(trainer.sampler.local.stream([[1, 2]], [None]))
        else:
            getattr(trainer.sampler, way)(["ab"])


def test_a_waiting_trace_takes_a_finished_ones_place_and_the_stem_is_computed_once():
    network, sizes = network_of("llama"), []
    network.get_input_embeddings().register_forward_hook(
        lambda _, ids, __: sizes.append(ids[0].numel())
    )
    prompts = [[*STEM, token] for token in (1, 2, 3) * 8]
    lengths = [len(trace.tokens) for trace in drawn(network, prompts, 6)]
    in_turn = sum(max(lengths[start : start + 6]) for start in range(0, 24, 6))
    assert sizes[0] == len(STEM) and max(sizes[1:]) <= 6
    assert len(sizes) < in_turn


def test_the_stem_leaves_every_prompt_a_token():
    assert stem_of([[*STEM, 1, 2], [*STEM, 2], [*STEM, 1, 3]]) == tuple(STEM)
    assert stem_of([STEM, [*STEM, 1]]) == tuple(STEM[:-1])
    assert stem_of([[1, 2, 3], [1, 2, 1]]) == ()


def test_rows_that_go_on_stay_where_they_are():
    assert in_place([0, 2, 3]) == [0, 2, 1]
    assert in_place([1, 1, 0, 1]) == [1, 2, 0, 3]


class Allocations(TorchDispatchMode):
    bytes = 0

    def __torch_dispatch__(self, call, types, args=(), kwargs=None):
        result = call(*args, **kwargs or {})
        if not call.is_view and not call._schema.is_mutable and isinstance(result, torch.Tensor):
            self.bytes += result.nbytes
        return result


def test_traces_that_end_apart_allocate_little_more_for_a_token_than_those_that_end_together():
    letters = "".join(map(chr, range(97, 160)))
    network = tiny.model("llama", letters, hidden_size=64, head_dim=16, intermediate_size=128)
    attention.install(network.eval())

    def bytes_for_a_token(lengths):
        limits, left = {}, iter(lengths)

        def is_finished(tokens):
            if len(tokens) == 1:
                limits[id(tokens)] = next(left)
            return len(tokens) == limits[id(tokens)]

        torch.manual_seed(0)
        with Allocations() as counted:
            sample(network, [[n % 4 + 1] * 12 for n in range(32)], 48, 1.0, is_finished)
        return counted.bytes / sum(lengths)

    assert bytes_for_a_token(range(17, 49)) / bytes_for_a_token([32, 33] * 16) < 1.25


def test_the_batch_follows_the_memory_and_the_caches_precision():
    network, prompts = network_of("llama"), [[1, 2]] * 10_000
    per_trace = 100 * 2 * 2 * 2 * 4 * 4  # Tokens, keys and values, layers, heads, width, bytes.
    assert memory.batch_within(101 * per_trace, network, prompts, 100) == 96
    with torch.autocast("cpu", torch.bfloat16):
        assert memory.batch_within(101 * per_trace, network, prompts, 100) == 200
    assert memory.batch_within(0, network, prompts, 100) == 1
    assert memory.batch_within(10**12, network, prompts, 100) == memory.MOST_ON_A_CPU


@pytest.mark.parametrize("traces", [1, 2, 8])
def test_a_long_prompt_is_counted_twice_among_its_traces(traces):
    prompts = [[first, *[1] * 99] for first in (1, 2) for _ in range(traces)]
    per_token, logits = 2 * 2 * 2 * 4 * 4, 4 * 4
    expected = per_token * (2 * 100 / traces + 8) + logits
    assert memory.trace_bytes(network_of("llama"), prompts, 8) == expected


@pytest.mark.parametrize(("is_trained", "reserved"), [(True, 3), (False, 0.5)])
def test_the_samplers_memory_leaves_room_for_the_16_bit_copies(monkeypatch, is_trained, reserved):
    network = network_of("llama").requires_grad_(is_trained)
    monkeypatch.setattr(memory, "free_bytes", lambda _: 10**6)
    sampler = local.LocalSampler(network, None, None, True, torch.bfloat16)
    assert sampler.memory == (10**6 - reserved * 4 * network.num_parameters()) // 4


def test_a_cache_that_the_step_has_reserved_adds_nothing_to_its_peak(tmp_path, as_on_a_gpu):
    probes = Probes.of(tiny.trainer(tmp_path))
    one_step = probes.further_sampling_bytes(["ab"], 8)
    as_on_a_gpu()
    assert one_step > 0 == probes.further_sampling_bytes(["ab"], 8)
    assert probes.further_sampling_bytes(["ab"], 24) == 2 * one_step


def test_a_resume_with_less_memory_says_so_and_draws_the_same_traces(tmp_path, monkeypatch, caplog):
    def texts(checkpoint):
        settings = {"max_steps": 4, "save_strategy": "steps", "save_steps": 2}
        trainer = tiny.trainer(tmp_path, max_completion_length=8, **settings)
        trainer.train(checkpoint)
        found = Counter(trace.text for group in trainer.groups for trace in group.traces)
        return found, tiny.weights(trainer.model)

    whole, weights = texts(None)
    assert json.loads((tmp_path / "checkpoint-2/sampling.json").read_text())["memory"] > 1e6
    monkeypatch.setattr(local, "sampling_memory", lambda *_: 4000)
    resumed, resumed_weights = texts(tmp_path / "checkpoint-2")
    assert "Sampling up to 3 traces at a time" in caplog.text
    assert resumed == whole and len(whole) > 2
    torch.testing.assert_close(resumed_weights, weights, atol=1e-5, rtol=0)


@pytest.mark.parametrize("lora", [False, True])
def test_packed_matrices_sample_as_the_policy_and_are_given_back(tmp_path, lora):
    adapter = LoraConfig(r=2, target_modules=["q_proj", "up_proj"]) if lora else None
    sizes = {"hidden_size": 256, "head_dim": 64, "intermediate_size": 256}
    network = tiny.model("qwen2", initializer_range=0.05, **sizes)
    parts = {"peft_config": adapter}
    trainer = tiny.trainer(tmp_path, network, parts=parts, max_completion_length=12)
    tiny.nudge(trainer.model)
    samples = trainer.sampler.with_sharing([[1, 2]] * 8)
    exact = tiny.log_probs(trainer.model, [1, 2], [trace.tokens for trace in samples])
    assert [sum(trace.log_probs) for trace in samples] == pytest.approx(exact.tolist(), abs=1e-4)
    assert not any("forward" in vars(layer) for layer in network.model.layers.modules())


def test_in_bfloat16_an_adapter_too_small_to_fold_still_acts():
    layer = torch.nn.Sequential(torch.nn.Linear(256, 256, dtype=torch.bfloat16))
    model = get_peft_model(layer, LoraConfig(r=1, lora_alpha=2, target_modules=["0"]))
    for name, value in (("weight", 1), ("bias", 0), ("lora_A", 0), ("lora_B", 2**-12)):
        next(p for n, p in model.named_parameters() if name in n).data.fill_(value)
    layer[0].lora_A["default"].weight.data[0, 0] = 1
    inputs = torch.tensor([[1, -1] + [0] * 254], dtype=torch.bfloat16)
    with folded_adapters(model):
        assert "forward" in vars(layer[0])
        assert (layer(inputs) == 2**-11).all()


def test_the_memory_of_a_trace_counts_each_layers_own_width():
    network = network_of("gemma4_text")
    one_more = memory.trace_bytes(network, [[1]], 11) - memory.trace_bytes(network, [[1]], 10)
    assert one_more == 2 * 2 * (4 + 8 + 4 + 8) * 4  # Keys and values, heads, widths, bytes.


def test_the_length_limit_can_be_changed_on_the_trainer(tmp_path):
    trainer = tiny.trainer(tmp_path, max_completion_length=8, max_steps=1)
    trainer.max_completion_length = 2
    trainer.train()
    assert max(trace.length for group in trainer.groups for trace in group.traces) == 2


@pytest.mark.parametrize(
    ("family", "shared"), [("llama", True), ("llama", False), ("qwen3_5_text", True)]
)
def test_cudnn_is_offered_only_the_shapes_that_trl_pads(
    tmp_path, monkeypatch, as_on_a_gpu, family, shared
):
    """In prefill, decoding, scoring, and the passes that activation checkpointing repeats."""
    kernel, lengths = torch.nn.functional.scaled_dot_product_attention, {True: set(), False: set()}

    def spy(query, key, *others, **options):
        lengths[torch.backends.cuda.cudnn_sdp_enabled()].add(key.size(2))
        return kernel(query, key, *others, **options)

    for module in (torch.nn.functional, attention):
        monkeypatch.setattr(module, "scaled_dot_product_attention", spy)
    as_on_a_gpu()
    settings = {"pad_to_multiple_of": 16, "activation_checkpointing": True, "beta": 0.1}
    network = tiny.family(family)
    tiny.trainer(
        tmp_path, network, share_prompts=shared, max_completion_length=8, **settings
    ).train()
    assert len(lengths[False]) > 3
    assert lengths[True] == (set() if shared and family == "llama" else {32})
    assert torch.backends.cuda.cudnn_sdp_enabled()
