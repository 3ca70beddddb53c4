"""Every engine against one plain process, which has Transformers and PEFT and no trainer."""

import json
from dataclasses import dataclass
from pathlib import Path

import pytest
import torch
import yaml
from peft import PeftModel
from transformers import AutoModelForCausalLM, BitsAndBytesConfig

from alft.runs.records.folder import RunFolder
from tests import tiny
from tests.engines.conftest import ON_CPU, launch
from tests.engines.scenario import GAMES, RATE
from tests.engines.setups import LORA, SETUPS, write_inputs


@dataclass
class Outcome:
    name: str
    folder: Path
    log: str

    def __post_init__(self):
        self.setup = SETUPS[self.name]
        self.record = json.loads((self.folder / "record.json").read_text())
        self.tolerance = 0.1 if self.setup.is_16_bit else 2e-4

    def load(self, saved=None):
        options = {"dtype": torch.float32}
        if "4bit" in self.name:
            options["quantization_config"] = BitsAndBytesConfig(
                load_in_4bit=True, bnb_4bit_quant_type="nf4"
            )
        is_adapter = saved and LORA in self.setup.settings
        source = self.folder / ("model" if is_adapter or not saved else saved)
        model, report = AutoModelForCausalLM.from_pretrained(
            source, output_loading_info=True, **options
        )
        assert not any(report.values())
        for layer in model.modules():  # That kernel of bitsandbytes' has no backward pass.
            layer.support_avx512bf16_for_cpu = False
        if is_adapter:
            return PeftModel.from_pretrained(model, self.folder / saved, is_trainable=True)
        return model

    def weights(self, saved):
        return torch.cat([p.detach().flatten() for p in trained(self.load(saved))])


def trained(model):
    return [parameter for parameter in model.parameters() if parameter.requires_grad]


def ids(text):
    return [" abc".index(letter) for letter in text]


def log_probs(model, pairs):
    return torch.cat([tiny.log_probs(model, ids(prompt), [trace]) for prompt, trace in pairs])


@pytest.fixture(
    scope="module",
    params=[
        pytest.param(name, marks=pytest.mark.xdist_group("server" if "server" in name else name))
        for name in SETUPS
    ],
)
def outcome(request, tmp_path_factory):
    name, folder = request.param, tmp_path_factory.mktemp(request.param)
    if "server" in name:
        request.getfixturevalue("server")
    write_inputs(folder)
    command = [*SETUPS[name].launcher, *ON_CPU, "tests.engines.scenario", name]
    vllm = "bfloat16" if SETUPS[name].is_16_bit else "float32"
    uses_vllm = "trainer.use_vllm=true" in SETUPS[name].settings
    return Outcome(name, folder, launch(command, folder, ENGINE_DTYPE=vllm * uses_vllm))


def test_it_ran_on_the_engine_and_in_the_precision_that_were_asked_for(outcome):
    kinds = {None: "NO", "cpu": "MULTI_CPU", "fsdp": "FSDP"}
    record, launch_file = outcome.record["target"], outcome.setup.launch_file
    precision = "bf16" if outcome.setup.is_16_bit else "no"
    assert record["engine"] == [kinds.get(launch_file, "DEEPSPEED"), precision]
    assert record["processes"] == (2 if launch_file else 1)
    assert bool(record["keeps_shards"]) == (launch_file == "fsdp")
    config = yaml.safe_load((outcome.folder / "target/config.yaml").read_text())
    assert {"vllm", "deepspeed", "bitsandbytes"} < config["record"]["versions"].keys()


@pytest.mark.parametrize("game", GAMES)
def test_on_the_same_traces_the_gradient_is_a_plain_processs(outcome, game):
    prompts, texts, lengths, ratios = zip(*outcome.record[game]["traces"], strict=True)
    traces = [[*ids(text), tiny.END][:n] for text, n in zip(texts, lengths, strict=True)]
    pairs, policy = list(zip(prompts, traces, strict=True)), outcome.load(f"{game}/checkpoint-1")
    log_policy = log_probs(policy, pairs)

    log_ratios = log_policy - log_probs(outcome.load(), pairs)
    assert log_ratios.abs().max() > 0.3
    assert (log_ratios - torch.tensor(ratios)).norm() < outcome.tolerance * log_ratios.norm()

    loss = -(torch.tensor(outcome.record[game]["advantages"]) * log_policy).mean() / 5
    expected = torch.cat([part.flatten() for part in torch.autograd.grad(loss, trained(policy))])
    found = (outcome.weights(f"{game}/checkpoint-1") - outcome.weights(f"{game}/final")) / RATE
    assert (found - expected).norm() < outcome.tolerance * expected.norm()


def test_prompts_are_shared_though_processes_have_unequal_work(outcome):
    assert max(outcome.record["target"]["lopsided"]) < outcome.tolerance
    assert sum(map(bool, outcome.record["voters"]["advantages"])) == 1


def test_after_an_update_the_voters_are_still_the_starting_policy(outcome):
    *pair, sampled = zip(*outcome.record["voters"]["votes"], strict=True)
    start, policy = (
        (log_probs(outcome.load(saved), zip(*pair, strict=True)) - torch.tensor(sampled)).norm()
        for saved in (None, "voters/checkpoint-1")
    )
    assert start < 2 * outcome.tolerance * policy


def test_vllm_samples_from_each_steps_weights(outcome):
    rows = [row for game in GAMES for row in RunFolder(outcome.folder / game).rows("metrics.jsonl")]
    gaps = [row["log_prob_gap"] for row in rows if "log_prob_gap" in row]
    assert len(gaps) == 4 * ("trainer.use_vllm=true" in outcome.setup.settings)
    assert all(gap < outcome.tolerance / 5 for gap in gaps)


def test_a_resume_ends_with_the_weights_of_an_unbroken_run(outcome):
    assert "Resuming from resumed/checkpoint-3" in outcome.log
    final = outcome.weights("unbroken/final")
    assert torch.equal(final, outcome.weights("unbroken/checkpoint-5"))
    assert (final - outcome.weights("unbroken/checkpoint-3")).abs().max() > 0.005
    torch.testing.assert_close(outcome.weights("resumed/final"), final, atol=1e-6, rtol=0)


def test_alft_eval_measures_the_trained_model(outcome):
    rows = RunFolder(outcome.folder).rows("samples.jsonl")
    pairs = [(r["prompt"], [*ids(text), tiny.END][:5]) for r in rows for text in r["completions"]]
    final, start = (log_probs(outcome.load(saved), pairs) for saved in ("unbroken/final", None))
    # The log of a ratio of likelihoods. For the start's samples, it would be below 0 on average.
    assert len(pairs) == 24 and (final - start).sum() > 10


def test_alft_check_says_to_go_ahead_and_leaves_nothing(outcome):
    assert outcome.record["check"] == 0 and "Go ahead." in outcome.log, outcome.log[-3000:]
    assert not [*outcome.folder.glob(".alft*"), *outcome.folder.glob("runs")]
