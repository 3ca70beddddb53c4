"""Tests for one GPU. They need no network, and neither wandb nor vLLM.

`--device cpu` runs the same code on the CPU, and `--device strict` on the stand-in for a GPU in
tests/engines/strict_device.py.
"""

import sys
from dataclasses import dataclass
from types import SimpleNamespace

import pytest
import torch

from tests import tiny
from tests.engines.setups import write_inputs

sys.modules.update(wandb=None, vllm=None)  # An import of either now fails, as where it is absent.


@dataclass
class Device:
    type: str

    @property
    def is_real(self):
        """A real GPU adds in a changing order, so its gradients are not equal to the bit."""
        return self.type == "cuda"

    @property
    def settings(self):
        """For the trainer. TRL pads like this on an H100, and on no CPU."""
        return {"use_cpu": self.type == "cpu", "pad_to_multiple_of": 128}

    def overrides(self, precision="float32"):
        settings = self.settings | {"bf16": precision == "bf16"}
        return [f"trainer.{name}={value}" for name, value in settings.items()]


@pytest.fixture(scope="session", autouse=True)
def device(request):
    from alft.trainers.hardware import gpu_fault

    name = request.config.getoption("--device")
    if name == "strict":
        from tests.engines.strict_device import DEVICE

        return Device(DEVICE.type)
    if name == "cuda" and (fault := gpu_fault()):
        pytest.fail(fault, pytrace=False)
    if name == "cuda" and not torch.cuda.is_available():
        pytest.skip("there is no GPU; `make test-gpu DEVICE=cpu` runs these on the CPU")
    return Device(name)


@pytest.fixture
def cuda(device):
    if not device.is_real:
        pytest.skip("only a GPU runs Triton, FlashAttention, CUDA graphs and NCCL")


@pytest.fixture(params=["float32", "bf16"])
def precision(request, device):
    if request.param == "bf16" and device.is_real and not torch.cuda.is_bf16_supported(False):
        pytest.skip("this GPU has no bfloat16")
    return request.param


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch, device, own_precision):
    write_inputs(tmp_path)
    if not device.is_real:
        tiny.sample_as_on_a_gpu(monkeypatch)
    if device.type == "gpu":
        from peft.utils import save_and_load
        from safetensors.torch import load_file

        from alft.trainers import probes

        # Safetensors knows devices only by their usual names.
        monkeypatch.setattr(save_and_load, "safe_load_file", lambda path, device: load_file(path))
        # A device that is registered from Python can have no generator.
        changed = vars(torch) | {"Generator": lambda _: torch.Generator()}
        monkeypatch.setattr(probes, "torch", SimpleNamespace(**changed))
