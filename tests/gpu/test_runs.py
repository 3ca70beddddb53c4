"""Whole commands on the device."""

import json
import re
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
import torch
from peft import AutoPeftModelForCausalLM
from safetensors.torch import load_file
from torch.nn.modules.module import register_module_forward_pre_hook
from transformers import AutoModelForCausalLM

from alft.runs.records.folder import RunFolder
from tests import tiny
from tests.engines.setups import LORA, SETTINGS
from tests.launching import ROOT, port

RUN = [*SETTINGS, "model.lora=false", "steps=2", "trainer.max_completion_length=12"]
GAMES = {
    "coherence": ["trainer.paraphrases=true", "trainer.voters=reference"],
    "diversity": ["game=diversity", "game.among=right", LORA],
    "target": ["game=target"],
    "paper": ["mode=paper", "game.gold_weight=1"],
    "own": ["game.name=examples.published_rewards.GAPO"],
    "similarity": ["game=diversity", "trainer.similarity=tests.tiny.alike"],
}


@pytest.fixture
def device_of(alft):
    """Runs a command, and gives the type of device on which its model last ran."""
    seen = []

    def note(layer, inputs):
        if isinstance(layer, torch.nn.Embedding):
            seen.append(layer.weight.device.type)

    def run(*command):
        seen.clear()
        with register_module_forward_pre_hook(note):
            alft(*command)
        return seen[-1]

    return run


def weights(folder):
    saved = load_file(next(Path(folder).glob("*.safetensors")))
    return torch.cat([saved[name].flatten() for name in sorted(saved)])


def error(run, other):
    """The distance between two runs' final weights, as a share of the second's last update."""
    end = weights(f"{other}/final")
    update = end - weights(f"{other}/checkpoint-1")
    return float((weights(f"{run}/final") - end).norm() / update.norm())


def resume_from_step_1(alft, overrides):
    later = shutil.ignore_patterns("checkpoint-2", "final", "summary.json")
    shutil.copytree("unbroken", "resumed", ignore=later)
    assert "Resuming" in alft("train", *overrides, "output_dir=resumed", "resume=true").err


@pytest.mark.parametrize("game", GAMES)
def test_each_game_ends_where_it_does_on_the_cpu_and_resumes(
    alft, device_of, monkeypatch, device, game
):
    run = [
        *RUN,
        *GAMES[game],
        *device.overrides(),
        "trainer.optim=sgd",
        "trainer.learning_rate=0.1",
    ]
    with monkeypatch.context() as patch:
        patch.delenv("ACCELERATE_TORCH_DEVICE", raising=False)
        assert device_of("train", *run, "trainer.use_cpu=true", "output_dir=host") == "cpu"
    assert device_of("train", *run, "output_dir=unbroken") == device.type
    assert error("unbroken", "host") < 1e-3
    torch.testing.assert_close(weights("unbroken/final"), weights("host/final"), atol=1e-5, rtol=0)
    own, host = (RunFolder(Path(name)) for name in ("unbroken", "host"))
    assert all(row["grad_norm"] > 0 for row in own.rows("metrics.jsonl"))
    assert own.summary()["after"] == pytest.approx(host.summary()["after"], abs=1e-4)

    resume_from_step_1(alft, run)
    assert error("resumed", "unbroken") <= (1e-3 if device.is_real else 0)


@pytest.mark.parametrize(
    "setting",
    ["model.lora=false", LORA, "trainer.share_prompts=false", "trainer.gradient_samples=4"],
)
def test_a_run_resumes_with_adams_state_and_is_evaluated_and_checked(
    alft, device_of, device, precision, setting
):
    run = [*RUN, *device.overrides(precision), setting]
    assert device_of("train", *run, "output_dir=unbroken") == device.type
    resume_from_step_1(alft, run)
    # Adam magnifies the rounding of a gradient near 0. With its state lost, this is over 0.5.
    assert error("resumed", "unbroken") <= (0.05 if device.is_real else 0)
    if not device.is_real:  # There a second step 1 would round apart, and change step 2's samples.
        for steps in (1, 2):
            alft("train", *run, f"steps={steps}", "output_dir=extended", "resume=true")
        assert error("extended", "unbroken") == 0

    assert device_of("eval", "unbroken", "--out=eval.json") == device.type
    found = json.loads(Path("eval.json").read_text())["metrics"]
    after = RunFolder(Path("unbroken")).summary()["after"]
    for name in ("accuracy", "answer_entropy"):
        assert found[name] == after[name]

    name = torch.cuda.get_device_name() if device.is_real else device.type
    assert f"1 × {name}, {precision}" in " ".join(alft("check", *run).out.split())


@pytest.mark.parametrize("wrapper", ["ddp", "fsdp", "deepspeed_zero2", "deepspeed_zero3"])
def test_one_process_under_nccl_ends_where_a_plain_one_does(cuda, alft, device, wrapper):
    """A sharded model is sampled by TRL's `generate`, so there the plain process's must be too."""
    if "deepspeed" in wrapper and not find_spec("deepspeed"):
        pytest.skip("needs the extra [deepspeed]")
    run = [*RUN, *device.overrides(), "trainer.optim=sgd", "trainer.learning_rate=0.1"]
    launcher = ["torch.distributed.run", "--master-addr=127.0.0.1", f"--master-port={port()}"]
    if wrapper != "ddp":
        run += ["trainer.share_prompts=false"]
        launcher = ["accelerate.commands.launch", f"--config_file={ROOT}/launch/{wrapper}.yaml"]
        launcher += ["--num_processes=1", f"--main_process_port={port()}"]
    command = [sys.executable, "-m", *launcher, "-m", "alft.train", *run, "output_dir=wrapped"]
    subprocess.run(command, check=True, timeout=300)
    alft("train", *run, "output_dir=plain")
    assert error("wrapped", "plain") < 1e-3


def test_4_bit_weights_are_sampled_in_graphs_as_they_are_scored_in_bf16(
    cuda, alft, device, monkeypatch
):
    pytest.importorskip("bitsandbytes", reason="needs the extra [4bit]")
    replays, replay = [], torch.cuda.CUDAGraph.replay
    monkeypatch.setattr(torch.cuda.CUDAGraph, "replay", lambda graph: replays.append(replay(graph)))
    said = alft("check", *RUN, *device.overrides("bf16"), LORA, "model.load_in_4bit=true").out
    gap = re.search(r"log-probabilities are (\S+) a token", " ".join(said.split()))[1]
    assert replays and float(gap) < 0.02


def test_an_adapter_is_merged_and_sampled(alft, device_of, device, precision):
    assert (
        device_of("train", *RUN, *device.overrides(precision), LORA, "output_dir=run")
        == device.type
    )
    alft("merge", "run", "--out=merged")
    start, merged, adapted = (
        tiny.log_probs(network, [1, 2], tiny.all_traces(4, 2))
        for network in (
            AutoModelForCausalLM.from_pretrained("model"),
            AutoModelForCausalLM.from_pretrained("merged"),
            AutoPeftModelForCausalLM.from_pretrained("run/final"),
        )
    )
    assert (merged - adapted).abs().max() < 1e-4 and (start - adapted).abs().max() > 0.01
    assert "Untrained" in alft("sample", "run", "ab").out


def test_the_demo_learns(device_of, device):
    """On a GPU it is the whole demo, in the precision that alft chooses."""
    shorter = ["trainer.use_cpu=true", "steps=40", "eval.prompts=32", "eval.every=null"]
    assert device_of("train", *[] if device.is_real else shorter, "output_dir=run") == device.type
    summary = RunFolder(Path("run")).summary()
    assert summary["after"]["accuracy"] >= summary["before"]["accuracy"] + 0.15
    assert summary["collapse"] is None
