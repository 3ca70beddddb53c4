"""Each of the checks passes on a sound trainer, and fails on one that is broken in its way."""

import re
from functools import partial
from itertools import count
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from alft import GameGRPOTrainer
from alft.runs import checking
from alft.trainers import scorer
from alft.trainers.sharing import scoring
from alft.trainers.sharing.packed_decoder import PackedDecoder
from tests.launching import QUICK


def verdicts(alft, *overrides, code):
    out = alft("check", *QUICK, *overrides, code=code).out
    assert ("Go ahead." in out) == (code == 0) and not list(Path().glob("*"))
    return {name: mark for mark, name in re.findall(r"^(ok|FAILED|-) +(\w+)", out, re.MULTILINE)}


def failures(alft, *overrides):
    return [name for name, mark in verdicts(alft, *overrides, code=1).items() if mark == "FAILED"]


@pytest.mark.parametrize("setting", ["model.lora=true", "trainer.share_prompts=false"])
def test_a_sound_run_may_go_ahead(alft, setting):
    found = verdicts(alft, setting, "output_dir=runs/later", "logger=wandb", code=0)
    short_cuts = "-" if "share" in setting else "ok"
    assert list(found.values()) == ["ok", "ok", "ok", "ok", "-", "ok", short_cuts, "ok"]


def test_the_estimate_counts_every_step_and_every_held_out_prompt(alft, monkeypatch):
    clock = SimpleNamespace(perf_counter=partial(next, count(0, 60)))  # All takes a minute.
    monkeypatch.setattr(checking, "time", clock)
    out = alft("check", *QUICK, "steps=5", "eval.prompts=6", "eval.prompts_per_batch=2").out
    assert re.search("Evaluation .* for 8 traces", out) and "with share_prompts=false" in out
    assert f"about {5 + len([0, 2, 4, 5]) * 6 / 2} minutes" in out


def test_a_gpu_that_cannot_train_fails_before_the_model_is_loaded(alft, monkeypatch):
    monkeypatch.setattr(checking, "gpu_fault", lambda: "The driver is too old.")
    assert verdicts(alft, code=1) == {"Device": "FAILED"}


@pytest.mark.parametrize(
    ("owner", "method", "setting"),
    [
        (PackedDecoder, "advance", "trainer.max_sampling_batch"),
        (scoring.PackedBatch, "attend", "micro_batch"),
        (torch.optim.AdamW, "step", "model.lora=true"),
    ],
)
def test_running_out_of_memory_names_the_setting(train, monkeypatch, owner, method, setting):
    monkeypatch.setattr(owner, method, lambda *_, **__: torch.empty(2**60, dtype=torch.uint8))
    error = train("eval.prompts=0", code=1).err
    assert re.search(f"Error: The machine ran out of memory while .* {setting}", error)


def test_weights_that_cannot_take_small_updates(alft):
    assert "model.dtype=float32" in alft("check", *QUICK, "model.dtype=bfloat16", code=2).err


def test_completions_that_give_no_answer(alft):
    assert failures(alft, "trainer.max_completion_length=4") == ["Answers"]


def test_a_device_that_is_nearly_full_or_overflows(alft, monkeypatch):
    def overflow(*_, **__):
        raise torch.OutOfMemoryError("CUDA out of memory.")

    peak, total = checking.memory(torch.device("cpu"))
    assert 1e8 < peak < total
    monkeypatch.setattr(checking, "memory", lambda _: (peak, peak))
    assert failures(alft) == ["Step", "Evaluation"]
    monkeypatch.setattr(checking, "memory", lambda _: (peak, total))
    monkeypatch.setattr(GameGRPOTrainer, "evaluation_loop", overflow)
    assert failures(alft) == ["Evaluation"]
    monkeypatch.setattr(GameGRPOTrainer, "compute_loss", overflow)
    assert failures(alft) == ["Step"]


def test_a_sampler_that_miscounts_positions(alft, monkeypatch):
    plain = PackedDecoder.positions.fget
    monkeypatch.setattr(PackedDecoder, "positions", property(lambda self: plain(self) + 1))
    assert failures(alft) == ["Sampler"]


def test_a_scorer_that_differs_from_transformers_own_sampling(alft, monkeypatch):
    def spread_out(model, attention_mask, **inputs):
        positions = 2 * attention_mask.cumsum(dim=1)
        return model(attention_mask=attention_mask, position_ids=positions, **inputs)

    monkeypatch.setattr(scorer, "_with_positions", spread_out)
    assert failures(alft, "trainer.share_prompts=false") == ["Sampler"]


def test_prefix_sharing_that_loses_part_of_the_gradient(alft, monkeypatch):
    plain = scoring.unpack
    monkeypatch.setattr(scoring, "unpack", lambda packed, index: plain(packed.detach(), index))
    assert failures(alft) == ["Prefix"]


def test_a_checkpoint_that_loads_nothing(alft, monkeypatch):
    monkeypatch.setattr(GameGRPOTrainer, "_load_from_checkpoint", lambda *_: None)
    assert failures(alft) == ["Checkpoint"]
