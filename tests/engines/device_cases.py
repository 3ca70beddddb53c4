"""Runs on the strict second device. test_device.py starts these in a process of their own."""

import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from peft.utils import save_and_load
from safetensors.torch import load_file

from alft.runs.records.folder import RunFolder
from alft.sharing import attention
from alft.sharing.sampling import sample
from alft.trainers import probes
from tests import tiny
from tests.engines.setups import LORA, SETTINGS, write_inputs
from tests.engines.strict_device import DEVICE, counts

RUN = [*SETTINGS, "model.lora=false", "steps=2", "trainer.max_completion_length=12"]
VOTERS = ["trainer.paraphrases=true", "trainer.voters=reference"]
CASES = {
    "coherence": VOTERS,
    "diversity": ["game=diversity", "game.among=right", LORA],
    "target": ["game=target"],
    "paper": ["mode=paper", "game.gold_weight=1"],
}


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    write_inputs(tmp_path)
    # Safetensors knows devices only by their usual names.
    monkeypatch.setattr(save_and_load, "safe_load_file", lambda path, device: load_file(path))
    # A device that is registered from Python can have no generator.
    with_the_cpus = SimpleNamespace(**vars(torch) | {"Generator": lambda _: torch.Generator()})
    monkeypatch.setattr(probes, "torch", with_the_cpus)


def weights(run):
    return load_file(next(Path(run, "final").glob("*.safetensors")))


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


@pytest.mark.parametrize("case", CASES)
def test_a_run_is_the_cpus_and_resumes_to_the_bit(alft, monkeypatch, case):
    run = ["train", *RUN, *CASES[case], "trainer.optim=sgd"]
    counts.clear()
    with monkeypatch.context() as patch:
        patch.delenv("ACCELERATE_TORCH_DEVICE")
        alft(*run, "trainer.use_cpu=true", "output_dir=host")
    assert not counts
    alft(*run, "output_dir=unbroken")
    assert counts["reads"]
    torch.testing.assert_close(weights("unbroken"), weights("host"), atol=1e-5, rtol=0)
    own, host = (RunFolder(Path(name)) for name in ("unbroken", "host"))
    assert all(row["grad_norm"] > 0 for row in own.rows("metrics.jsonl"))
    assert own.summary()["after"] == pytest.approx(host.summary()["after"], abs=1e-4)

    later = shutil.ignore_patterns("checkpoint-2", "final", "summary.json")
    shutil.copytree("unbroken", "resumed", ignore=later)
    assert "Resuming" in alft(*run, "output_dir=resumed", "resume=true").err
    torch.testing.assert_close(weights("resumed"), weights("unbroken"), atol=0, rtol=0)


@pytest.mark.parametrize(
    "setting", [LORA, "trainer.share_prompts=false", "trainer.gradient_samples=4"]
)
def test_adams_state_resumes_and_the_run_is_evaluated_and_checked(alft, setting):
    alft("train", *RUN, setting, "output_dir=unbroken")
    for steps in (1, 2):
        alft("train", *RUN, setting, f"steps={steps}", "output_dir=resumed", "resume=true")
    torch.testing.assert_close(weights("resumed"), weights("unbroken"), atol=0, rtol=0)
    counts.clear()
    alft("eval", "unbroken", "--out=eval.json")
    accuracy = json.loads(Path("eval.json").read_text())["metrics"]["accuracy"]
    assert (
        counts["reads"] and accuracy == RunFolder(Path("unbroken")).summary()["after"]["accuracy"]
    )
    assert "1 × gpu" in alft("check", *RUN, setting).out
