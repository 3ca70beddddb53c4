"""What only the strict device can tell. test_device.py starts these in a process of their own."""

import pytest
import torch

from alft.trainers.sharing import attention
from alft.trainers.sharing.sampling import sample
from tests import tiny
from tests.engines.strict_device import DEVICE, counts


def test_the_device_refuses_what_cuda_would_and_counts_reads():
    host, own = torch.ones(3), torch.ones(3, device=DEVICE)
    for mixed in (torch.add, torch.dot, lambda *pair: torch.cat(pair), lambda a, b: b[a.long()]):
        with pytest.raises(RuntimeError, match="same device"):
            mixed(own, host)
    counts.clear()
    assert (own[host.long()] + host.sum()).tolist() == [4, 4, 4]
    assert own[own > 0].sum().item() == 3
    assert counts["reads"] == 3


@pytest.mark.parametrize("prompt", [5, 80], ids=["copied", "shared"])
def test_the_host_waits_at_most_once_in_8_tokens(prompt):
    network = tiny.model("qwen2", max_position_embeddings=256).eval().to(DEVICE)
    attention.install(network)
    prompts, found = [[1, 2, 3], [2] * prompt] * 4, []
    for tokens in (32, 64):
        counts.clear()
        sample(network, prompts, tokens, 1.0, lambda _: False)
        found.append(counts.copy())
    assert found[1]["reads"] <= 64 / 8
    assert (found[1] - found[0])["writes"] <= 32 / 8
