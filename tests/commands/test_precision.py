"""A CPU uses bfloat16 where it is faster, and a run keeps the precision that it began with."""

import json
from pathlib import Path

import pytest
import torch
from accelerate.state import AcceleratorState

from alft.reporting.comparison import read_runs
from alft.reporting.differences import variants
from alft.runs import precision
from alft.trainers import loading
from tests import tiny

pytestmark = pytest.mark.usefixtures("own_precision")
SMALL = ["data.prompt=ab", "data.train_on_held_out=true", "trainer.max_completion_length=3"]


@pytest.fixture
def on_cpu(alft, monkeypatch):
    """Runs a command on a CPU with or without bfloat16."""
    for name, width in (("wide", 512), ("narrow", 16)):
        tiny.model(hidden_size=width).save_pretrained(name)
        tiny.tokenizer().save_pretrained(name)

    def run(has_bf16, *arguments):
        AcceleratorState._reset_state(True)
        monkeypatch.setattr(precision, "cpu_has_bf16", lambda: has_bf16)
        return alft(*arguments)

    return run


def train(on_cpu, has_bf16, steps, *more):
    sizes = ["K=4", "prompts_per_step=1", "eval.samples=2", "trainer.save_steps=1"]
    model = ["model=pretrained", "model.name=wide", "data=prompt", *SMALL, *sizes, *more]
    on_cpu(has_bf16, "train", *model, f"steps={steps}", "output_dir=run", "resume=true")
    return torch.load("run/final/training_args.bin", weights_only=False).bf16


@pytest.mark.parametrize(
    ("extensions", "is_faster"),
    [
        pytest.param("avx512_bf16 amx_bf16", True, id="Intel with AMX"),
        pytest.param("avx512_bf16", False, id="Intel with no AMX"),
        pytest.param("avx512_bf16 sse4a", True, id="AMD Zen 4"),
        pytest.param("avx2 sse4a", False, id="AMD Zen 3"),
    ],
)
def test_bfloat16_is_the_default_only_where_it_is_faster(monkeypatch, extensions, is_faster):
    monkeypatch.setattr(
        torch.cpu, "get_capabilities", lambda: dict.fromkeys(extensions.split(), True)
    )
    assert precision.cpu_has_bf16() == is_faster


@pytest.mark.parametrize("began", [True, False])
@pytest.mark.long
def test_a_run_keeps_its_precision_on_another_cpu(on_cpu, began):
    assert train(on_cpu, began, 1) == train(on_cpu, not began, 2) == began
    on_cpu(not began, "eval", "run", "--out", "out.json")
    assert json.loads(Path("out.json").read_text())["protocol"]["bf16"] == began


def test_runs_in_two_precisions_are_not_averaged_as_seeds(on_cpu):
    for seed, has_bf16 in enumerate((True, False)):
        train(on_cpu, has_bf16, 1, f"seed={seed}")
        Path("run").rename(f"seed-{seed}")
    names = [variant.name for variant in variants(read_runs(Path())[0])]
    assert names == ["trainer.bf16=False", "trainer.bf16=True"]


@pytest.mark.parametrize("setting", ["trainer.bf16=false", "model.name=narrow"])
def test_a_setting_or_a_narrow_model_keeps_float32(on_cpu, setting):
    assert not train(on_cpu, True, 1, setting)


def test_a_model_is_evaluated_in_bfloat16_with_no_warning_about_training(on_cpu):
    result = on_cpu(True, "eval", "wide", "data=prompt", *SMALL)
    assert "Computing in bfloat16" in result.err and "trained weights" not in result.err


@pytest.mark.parametrize("cast", [True, False])
def test_an_evaluation_applies_the_settings_that_change_layers(on_cpu, alft, monkeypatch, cast):
    command = ["eval", "narrow", "data=prompt", *SMALL, "model.dtype=bfloat16"]
    command += [f"trainer.cast_lm_head_to_fp32={cast}", "trainer.use_liger_kernel=true"]
    assert "needs the package liger-kernel" in alft(*command, code=2).err
    patched = []
    monkeypatch.setattr(loading, "apply_liger_kernel", lambda model, _: patched.append(model))
    alft(*command, "trainer.model_init_kwargs.use_kernels=true")
    (model,) = patched
    assert model.use_kernels and (model.lm_head.weight.dtype == torch.float32) == cast
