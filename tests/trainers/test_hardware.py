import pytest
import torch
from peft import LoraConfig
from torch.utils._python_dispatch import TorchDispatchMode

from alft import GameGRPOConfig
from alft.errors import AlftWarning, InputError
from alft.sharing import sampler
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
            return trainer._sampler.sampled(["ab"] * 8), casts.count

    traces, casts = draw()
    assert max(map(len, traces)) > 4 and casts == 4  # Two layers, with a gate and an up each.
    assert torch.equal(tiny.weights(trainer.model), before)
    monkeypatch.setattr(sampler, "cast_once", lambda *_: torch.no_grad())
    assert draw()[0] == traces


def test_max_sampling_batch_bounds_trls_own_sampling(tmp_path):
    trainer = tiny.trainer(tmp_path, share_prompts=False, max_sampling_batch=3)
    rows = []
    trainer.model.lm_head.register_forward_hook(lambda _, inputs, out: rows.append(len(out)))
    assert len(trainer._sampler.sampled(["ab", "c"] * 4)) == 8
    assert set(rows) == {3, 2}
