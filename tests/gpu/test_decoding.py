"""The sampler's own kernel, and its CUDA graphs."""

import gc

import pytest
import torch

from alft.trainers.sharing import attention, sampling
from alft.trainers.sharing.attention import AttentionLayer
from alft.trainers.sharing.families import ATTENTION_ONLY
from alft.trainers.sharing.paged_decoder import kernel_for
from tests import tiny

STEM = [1, 2, 3] * 6
PROMPTS = [STEM + rest for rest in ([1], [2, 2, 3, 1], [3, 1], [1, 1, 1, 2, 3]) for _ in range(20)]


def network_on(device, family, **options):
    network = tiny.family(family, max_position_embeddings=256, **options).to(device.type).eval()
    attention.install(network)
    return network


def drawn(network, batch=None):
    torch.manual_seed(0)
    return sampling.sample(network, PROMPTS, 40, 1.0, lambda tokens: tokens[-2:] == [1, 2], batch)


def assert_exact(network, traces):
    for start in range(0, len(PROMPTS), 20):
        own = traces[start : start + 20]
        exact = tiny.log_probs(network.cpu(), PROMPTS[start], [trace.tokens for trace in own])
        assert [sum(trace.log_probs) for trace in own] == pytest.approx(exact.tolist(), abs=1e-3)


@pytest.mark.parametrize(
    ("heads", "key_heads", "width", "options"),
    [
        (12, 2, 128, {}),
        (4, 4, 80, {"window": 70}),
        (8, 4, 256, {"cap": 2.0}),
        (64, 2, 64, {"window": 128, "sinks": torch.linspace(-2, 6, 64)}),
        (8, 1, 512, {}),
    ],
)
def test_the_kernel_attends_as_pytorch_does(cuda, precision, heads, key_heads, width, options):
    torch.manual_seed(0)
    dtype, positions = (
        torch.bfloat16 if precision == "bf16" else torch.float32,
        [0, 63, 64, 299, 130],
    )
    query = torch.randn(5, heads, width)
    new = torch.randn(5, key_heads, width), torch.randn(5, key_heads, width).to(dtype)
    cache, table = torch.randn(2, 1500, key_heads, width).to(dtype), torch.randperm(1500)
    for pages, position in zip(table.view(5, 300), positions, strict=True):
        cache[:, pages[position:]] = torch.nan

    def attended(kernel, device):
        moved = {k: v.to(device) if torch.is_tensor(v) else v for k, v in options.items()}
        layer, own = AttentionLayer(0, 2 * width**-0.5, **moved), cache.to(device, copy=True)
        places = table.view(5, 300).to(device), torch.tensor(positions, device=device)
        result = kernel(layer, query.to(device), [t.to(device) for t in new], list(own), *places)
        return result.cpu(), own.cpu()

    expected, written = attended(tiny.paged_attention, "cpu")
    found, own = attended(kernel_for(torch.device("cuda")), "cuda")
    torch.testing.assert_close(own, written, atol=0, rtol=0, equal_nan=True)
    torch.testing.assert_close(found, expected, atol=0.02 if precision == "bf16" else 1e-4, rtol=0)


@pytest.mark.parametrize("family", tiny.FAMILIES)
def test_each_family_samples_with_its_true_log_probabilities(cuda, device, family):
    network = network_on(device, family)
    traces = drawn(network, batch=48)
    assert len({len(trace.tokens) for trace in traces}) > 3
    assert_exact(network, traces)


@pytest.mark.parametrize("family", ATTENTION_ONLY)
def test_graphs_take_the_place_of_most_passes(cuda, device, family):
    network, passes = network_on(device, family), []
    network.register_forward_hook(lambda *_: passes.append(None))
    longest = max(len(trace.tokens) for trace in drawn(network))
    assert longest > 16 and len(passes) < 8


def test_a_pass_that_reads_from_the_gpu_is_not_recorded(cuda, device):
    network, highest = network_on(device, "llama"), []
    hook = network.lm_head.register_forward_hook(lambda *call: highest.append(call[2].max().item()))
    traces = drawn(network)
    assert len(highest) >= max(len(trace.tokens) for trace in traces) > 16
    hook.remove()
    assert_exact(network, traces)


def test_sampling_gives_its_memory_back_without_the_garbage_collector(cuda, device):
    network, held = network_on(device, "llama"), []
    gc.collect()
    gc.disable()
    try:
        for _ in range(4):
            drawn(network)
            held.append((torch.cuda.memory_allocated(), torch.cuda.memory_reserved()))
    finally:
        gc.enable()
    assert held[-1] == held[-2]
