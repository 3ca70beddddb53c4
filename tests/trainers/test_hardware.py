import pytest
import torch
from peft import LoraConfig
from torch.utils._python_dispatch import TorchDispatchMode
from transformers import AutoModelForCausalLM, modeling_utils

from alft import GameGRPOConfig
from alft.errors import AlftWarning, InputError
from alft.trainers import hardware
from alft.trainers.loading import load_model, local_sampler
from alft.trainers.sharing import local
from tests import tiny

pytestmark = pytest.mark.usefixtures("own_precision")


@pytest.mark.parametrize(
    ("launched", "settings", "precision"),
    [
        ("bf16", {}, "bf16"),
        ("bf16", {"bf16": False}, "no"),
        ("bf16", {"fp16": True}, "fp16"),
        ("fp16", {}, "fp16"),
        ("fp16", {"bf16": True}, "bf16"),
        ("no", {"bf16": True}, "bf16"),
        ("no", {}, "no"),
    ],
)
def test_a_setting_outranks_the_launch_file(tmp_path, monkeypatch, launched, settings, precision):
    monkeypatch.setenv("ACCELERATE_MIXED_PRECISION", launched)
    args = GameGRPOConfig(str(tmp_path), use_cpu=True, **settings)
    assert args.mixed_precision == precision
    assert (args.bf16, args.fp16) == (precision == "bf16", precision == "fp16")


@pytest.mark.parametrize(
    ("variable", "value"),
    [("MIXED_PRECISION", "bf16"), ("USE_FSDP", "true"), ("USE_DEEPSPEED", "true")],
)
def test_a_launch_file_for_gpus_is_refused_without_one(tmp_path, monkeypatch, variable, value):
    monkeypatch.setenv(f"ACCELERATE_{variable}", value)
    monkeypatch.setattr(torch.accelerator, "is_available", lambda: False)
    with pytest.raises(InputError, match="finds no GPU"):
        GameGRPOConfig(str(tmp_path))


def test_sharding_that_the_cpu_turns_off_is_warned_of(tmp_path, monkeypatch):
    monkeypatch.setenv("ACCELERATE_USE_FSDP", "true")
    with pytest.warns(AlftWarning, match="turns FSDP off"):
        GameGRPOConfig(str(tmp_path), use_cpu=True)


def test_two_processes_leave_apples_gpu_alone(monkeypatch):
    monkeypatch.setattr(torch.accelerator, "is_available", lambda: True)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert hardware.has_gpu()
    monkeypatch.setenv("WORLD_SIZE", "2")
    assert not hardware.has_gpu()


@pytest.mark.parametrize(
    ("cuda", "listed", "reason"),
    [
        (None, "NVIDIA A100, 580.65.06", "A100.* built without CUDA"),
        ("13.0", "NVIDIA A100, 550.54.15", "needs driver 580, and this is driver 550"),
        ("13.0", "NVIDIA A100, 580.65.06", "CUDA does not start"),
        ("13.0", "Failed to initialize NVML: Driver/library version mismatch", "Restart"),
    ],
)
def test_a_gpu_that_torch_cannot_use_is_named_with_why(tmp_path, monkeypatch, cuda, listed, reason):
    (tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\necho '{listed}'\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.accelerator, "is_available", lambda: False)
    monkeypatch.setattr(torch.version, "cuda", cuda)
    with pytest.warns(AlftWarning, match=reason):
        assert GameGRPOConfig(str(tmp_path)).use_cpu
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "-1,-1")
    assert hardware.gpu_fault() is None


def test_what_a_visible_gpu_lacks_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: ["sm_75", "sm_100", "compute_120"])
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (7, 0))
    assert "capability 7.0" in hardware.gpu_fault()
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (8, 6))
    monkeypatch.setattr(hardware, "find_spec", lambda _: True)
    monkeypatch.setattr(hardware.sysconfig, "get_path", lambda _: tmp_path)
    monkeypatch.setenv("CC", str(tmp_path / "cc"))
    assert "cc) and Python's headers" in hardware.gpu_fault()
    (tmp_path / "Python.h").touch()
    (tmp_path / "cc").touch(0o755)
    assert hardware.gpu_fault() is None


@pytest.mark.parametrize("asked", [False, True])
@pytest.mark.parametrize("by_name", [False, True])
def test_hub_kernels_go_to_all_networks_or_to_none(tmp_path, monkeypatch, asked, by_name):
    tiny.model().save_pretrained(name := str(tmp_path / "model"))
    network = name if by_name else AutoModelForCausalLM.from_pretrained(name)
    options = {"use_kernels": True} if asked else None
    trainer = tiny.trainer(tmp_path, network, beta=0.1, model_init_kwargs=options)
    local = local_sampler(load_model(name, None), tiny.tokenizer(), trainer.args, False, 8)
    assert [n.use_kernels for n in (*trainer.networks, local.network)] == [asked] * 3
    swaps = []
    monkeypatch.setattr(modeling_utils, "kernelize", lambda *_, **__: swaps.append(1))
    trainer.train()
    assert bool(swaps) == asked


class Casts(TorchDispatchMode):
    """Counts the conversions of tensors that have a shape."""

    def __init__(self, shape):
        super().__init__()
        self.shape, self.count = shape, 0

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        if operation is torch.ops.aten._to_copy.default and arguments[0].shape == self.shape:
            self.count += 1
        return operation(*arguments, **options or {})


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("lora", [True, False])
def test_under_bf16_a_weight_is_cast_once_for_all_tokens(tmp_path, monkeypatch, lora, shared):
    adapter = LoraConfig(r=2, target_modules="all-linear") if lora else None
    trainer = tiny.trainer(
        tmp_path,
        tiny.model(letters="abcdefghij", tie_word_embeddings=True),
        letters="abcdefghij",
        parts={"peft_config": adapter},
        bf16=True,
        share_prompts=shared,
        max_completion_length=12,
    )
    tiny.nudge(trainer.model)
    before = tiny.weights(trainer.model)

    def draw():
        torch.manual_seed(0)
        with Casts((32, 16)) as casts:
            return trainer.sampler.sampled(["ab"] * 8), casts.count

    traces, casts = draw()
    assert max(map(len, traces)) > 4 and casts == 4  # Two layers, with a gate and an up each.
    assert torch.equal(tiny.weights(trainer.model), before)
    # Float32 weights would have their adapter folded in, which rounds in another way.
    monkeypatch.setattr(local, "folded_adapters", lambda _: torch.no_grad())
    traces = draw()[0]
    monkeypatch.setattr(local, "cast_once", lambda *_: torch.no_grad())
    assert draw()[0] == traces


def test_max_sampling_batch_bounds_trls_own_sampling(tmp_path):
    trainer = tiny.trainer(tmp_path, share_prompts=False, max_sampling_batch=3)
    rows = []
    trainer.model.lm_head.register_forward_hook(lambda _, inputs, out: rows.append(len(out)))
    assert len(trainer.sampler.sampled(["ab", "c"] * 4)) == 8
    assert set(rows) == {3, 2}
