import errno
import os
import signal

import pytest
import torch
from datasets import Dataset
from peft import LoraConfig, PromptEncoderConfig
from transformers import TrainerCallback

from alft.errors import AlftWarning, InputError, TrainingFailed
from alft.trainers import checkpoints
from tests import tiny

PROMPTS = ["a", "b", "c", "ab", "bc", "ca", "abc"]  # Three steps an epoch, and one left over.


def build(folder, lora=False, parts=None, **settings):
    adapter = LoraConfig(r=2, target_modules="all-linear", task_type="CAUSAL_LM") if lora else None
    settings = {"beta": 0.2, "max_steps": 8, "save_strategy": "steps", "save_steps": 1, **settings}
    return tiny.trainer(
        folder, prompts=PROMPTS, parts={"peft_config": adapter, **(parts or {})}, **settings
    )


def history(trainer):
    rows = (row for row in trainer.state.log_history if "loss" in row)
    return [{name: value for name, value in row.items() if name != "step_time"} for row in rows]


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"lora": True},
        {"average_rate": 0.3, "average_max_prompts": 5},
        {
            "share_prompts": False,
            "per_device_train_batch_size": 4,
            "gradient_accumulation_steps": 2,
        },
    ],
    ids=str,
)
def test_a_resumed_run_is_the_same_to_the_bit(tmp_path, settings):
    whole = build(tmp_path / "whole", **settings)
    whole.train()
    for step in (3, 4, 8):  # At an epoch's end, within a later epoch, and at the last step.
        resumed = build(tmp_path / "resumed", **settings)
        resumed.train(tmp_path / "whole" / f"checkpoint-{step}")
        assert torch.equal(tiny.weights(resumed.model), tiny.weights(whole.model))
        assert history(resumed) == history(whole)


@pytest.mark.parametrize(
    ("architecture", "sizes"), [("gpt_neox", {}), ("mixtral", {"num_local_experts": 4})]
)
def test_weights_that_are_saved_under_other_names_are_resumed(tmp_path, architecture, sizes):
    whole = build(tmp_path / "whole", network=tiny.model(architecture, **sizes), max_steps=3)
    whole.train()
    resumed = build(tmp_path / "resumed", network=tiny.model(architecture, **sizes), max_steps=3)
    resumed.train(tmp_path / "whole" / "checkpoint-2")
    assert torch.equal(tiny.weights(resumed.model), tiny.weights(whole.model))


@pytest.mark.parametrize(
    "name", ["optimizer.pt", "rng_state.pth", "model.safetensors", "manifest.json"]
)
def test_a_damaged_checkpoint_is_set_aside_for_the_one_before(tmp_path, name):
    whole = build(tmp_path, max_steps=3)
    whole.train()
    os.truncate(tmp_path / "checkpoint-3" / name, 10)
    with pytest.raises(InputError, match=name):
        build(tmp_path, max_steps=3).train(tmp_path / "checkpoint-3")
    resumed = build(tmp_path, max_steps=3)
    with pytest.warns(AlftWarning, match=f"Skipping .*checkpoint-3: {name}"):
        resumed.train(resume_from_checkpoint=True)
    assert torch.equal(tiny.weights(resumed.model), tiny.weights(whole.model))
    assert (tmp_path / "damaged-checkpoint-3").is_dir()


def test_a_full_disk_leaves_no_half_checkpoint_and_loses_no_whole_one(tmp_path, monkeypatch):
    trainer, save = build(tmp_path, save_total_limit=1), torch.save

    def fill_up(content, path, **options):
        if "checkpoint-2/optimizer" in str(path):
            raise OSError(errno.ENOSPC, "No space left on device")
        save(content, path, **options)

    monkeypatch.setattr(torch, "save", fill_up)
    with pytest.raises(TrainingFailed, match="No space left"):
        trainer.train()
    assert [path.name for path in tmp_path.iterdir() if path.is_dir()] == ["checkpoint-1"]
    assert checkpoints.damage(tmp_path / "checkpoint-1") is None


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT, signal.SIGHUP])
def test_a_signal_saves_and_stops_after_the_step(tmp_path, number):
    if signal.getsignal(number) == signal.SIG_IGN and number == signal.SIGHUP:
        pytest.skip("the tests run under nohup")

    class Signal(TrainerCallback):
        def on_step_begin(self, args, state, control, **_):
            if state.global_step == 1:
                signal.raise_signal(number)

    handler = signal.getsignal(number)
    trainer = build(tmp_path, parts={"callbacks": [Signal()]}, save_steps=100)
    assert trainer.train().global_step == 2
    assert trainer.stop_signal == number
    assert checkpoints.last_complete(tmp_path).name == "checkpoint-2"
    assert signal.getsignal(number) == handler


def test_a_loss_that_is_not_finite_stops_the_run_before_the_update(tmp_path):
    def explode(completions, trainer_state, **_):
        return [1e39 * (trainer_state.global_step == 2)] * len(completions)  # Past float32.

    trainer = build(tmp_path, parts={"reward_funcs": explode})
    with pytest.raises(TrainingFailed, match="at step 3"):
        trainer.train()
    assert tiny.weights(trainer.model).isfinite().all()
    assert checkpoints.last_complete(tmp_path).name == "checkpoint-2"


def test_a_hub_token_is_not_saved(tmp_path):
    build(tmp_path, max_steps=1, hub_token="hf_not_a_real_token").train()
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert any(path.name == "training_args.bin" for path in files)
    assert not any(b"hf_not_a_real_token" in path.read_bytes() for path in files)


def test_going_back_to_a_checkpoint_saves_at_the_new_interval_and_deletes_no_later_one(tmp_path):
    build(tmp_path, save_steps=4).train()
    build(tmp_path, max_steps=6, save_steps=1, save_total_limit=2).train(tmp_path / "checkpoint-4")
    assert [path.name for path in checkpoints.in_order(tmp_path)] == [
        "checkpoint-5",
        "checkpoint-6",
    ]
    assert checkpoints.damage(tmp_path / "earlier-run-checkpoint-8") is None


def test_a_checkpoint_with_no_optimiser_is_not_resumed(tmp_path):
    build(tmp_path, max_steps=1, save_only_model=True).train()
    with pytest.raises(InputError, match="save_only_model"):
        build(tmp_path).train(resume_from_checkpoint=True)


def test_a_save_is_judged_by_its_own_files_and_its_own_kind_of_adapter(tmp_path):
    (tmp_path / "damaged-checkpoint-1").mkdir()
    (tmp_path / "damaged-checkpoint-1" / "model.safetensors").write_bytes(b"cut")
    adapter = PromptEncoderConfig(
        task_type="CAUSAL_LM", num_virtual_tokens=2, encoder_hidden_size=8
    )
    tiny.trainer(tmp_path, parts={"peft_config": adapter}).save_model()
    assert (tmp_path / "adapter_model.safetensors").exists()


@pytest.mark.parametrize("accumulated", [1, 2])
@pytest.mark.long
def test_a_stream_is_resumed_at_its_place_in_any_pass(tmp_path, accumulated):
    def trained(folder, checkpoint=None):
        stream = Dataset.from_dict({"prompt": PROMPTS}).to_iterable_dataset()
        sizes = {"per_device_train_batch_size": 8 // accumulated, "max_steps": 8}
        sizes |= {"gradient_accumulation_steps": accumulated, "save_steps": 1}
        trainer = tiny.trainer(folder, prompts=stream, save_strategy="steps", **sizes)
        trainer.train(checkpoint)
        return tiny.weights(trainer.model)

    whole = trained(tmp_path / "whole")
    for step in (2, 3, 4, 7):
        assert torch.equal(trained(tmp_path, tmp_path / "whole" / f"checkpoint-{step}"), whole)


def test_a_resume_refuses_another_chat_template(tmp_path):
    build(tmp_path, max_steps=1).train()
    with pytest.raises(InputError, match="the chat_template_kwargs has changed"):
        build(tmp_path, chat_template_kwargs={"enable_thinking": False}).train(True)
    (other := build(tmp_path)).processing_class.chat_template = "{{ messages[0].content }}"
    with pytest.raises(InputError, match="the chat template has changed"):
        other.train(True)
