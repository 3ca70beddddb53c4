"""The voters are the starting policy, or a later one that then holds still."""

import copy

import pytest
import torch
from datasets import Dataset
from peft import LoraConfig

from alft.errors import InputError
from alft.estimators import get_estimator
from alft.trainers.sampler import Sampler
from alft.trainers.voting import Poll
from tests import tiny

ROWS = Dataset.from_dict({"prompt": ["ab", "c", "bca", "aa"], "paraphrases": [["b"], [], [], []]})


@pytest.fixture
def polls(monkeypatch):
    """The step, the weights and the prompts of each time that voters are sampled."""
    seen, steps, sampled, take = [], [], Sampler.sampled, Poll.take

    def watched(sampler, prompts):
        seen.append((steps[-1], tiny.weights(sampler.local.model), prompts))
        return sampled(sampler, prompts)

    monkeypatch.setattr(Poll, "take", lambda *given: steps.append(given[-1]) or take(*given))
    monkeypatch.setattr(Sampler, "sampled", watched)
    return seen


def build(folder, lora=False, **settings):
    adapter = LoraConfig(r=2, target_modules="all-linear", task_type="CAUSAL_LM") if lora else None
    settings = {"voters": "reference", "paraphrases": True, "max_steps": 6, **settings}
    return tiny.trainer(folder, prompts=ROWS, parts={"peft_config": adapter}, **settings)


@pytest.mark.parametrize("settings", [{}, {"lora": True}, {"share_prompts": False}], ids=str)
def test_the_starting_policy_votes_and_a_second_epoch_samples_none(tmp_path, polls, settings):
    trainer = build(tmp_path, **settings)
    start = tiny.weights(trainer.model)
    trainer.train()
    assert [(step, len(prompts)) for step, _, prompts in polls] == [(0, 8), (1, 8)]
    assert all(torch.equal(weights, start) for _, weights, _ in polls)
    assert not torch.equal(tiny.weights(trainer.model), start)


def test_a_refresh_makes_the_policy_of_that_step_the_voters(tmp_path, polls):
    halfway = build(tmp_path, refresh_voters=4, max_steps=4, lr_scheduler_type="constant")
    halfway.train()
    polls.clear()
    build(tmp_path, refresh_voters=4, max_steps=8, lr_scheduler_type="constant").train()
    assert [step for step, _, _ in polls] == [0, 1, 4, 5]
    assert all(torch.equal(weights, tiny.weights(halfway.model)) for _, weights, _ in polls[2:])


def test_the_votes_are_samples_of_the_references_mixture_of_wordings(tmp_path):
    network = tiny.model(initializer_range=0.6)
    reference = copy.deepcopy(network)
    sizes = {"num_generations": 256, "per_device_train_batch_size": 256, "max_completion_length": 1}
    trainer = tiny.trainer(
        tmp_path,
        network,
        ROWS,
        parts={"estimator": get_estimator("euclidean")},
        voters="reference",
        paraphrases=True,
        **sizes,
    )
    trainer._poll.take([["c"]], [{}], 0)
    tiny.nudge(network, 1.0)
    trainer._poll.take([["ab", "b"]], [{}], 0)
    votes = trainer.referee.voters.votes(["ab", "b"])
    found = torch.tensor([votes[key] for key in ("", "a", "b", "c")]) / 256

    def distance(model, wordings):
        chances = [tiny.log_probs(model, ids, [(n,) for n in range(4)]).exp() for ids in wordings]
        return (found - sum(chances) / len(chances)).abs().sum() / 2

    assert distance(reference, [[1, 2], [2]]) < 0.1
    assert min(distance(reference, [[1, 2]]), distance(network, [[1, 2], [2]])) > 0.15


@pytest.mark.parametrize("lora", [False, True])
@pytest.mark.long
def test_a_resume_with_all_three_changes_is_the_same_to_the_bit(tmp_path, lora):
    settings = {"refresh_voters": 3, "commonness_weight": 0.5, "commonness_decay": 0.9}
    settings |= {"lora": lora, "save_strategy": "steps", "save_steps": 1}
    whole = build(tmp_path / "whole", **settings)
    whole.train()
    for step in (1, 3, 4):  # Each time, some prompts have votes and others have none.
        resumed = build(tmp_path / "resumed", **settings)
        resumed.train(tmp_path / "whole" / f"checkpoint-{step}")
        assert torch.equal(tiny.weights(resumed.model), tiny.weights(whole.model))


def test_a_checkpoint_without_voters_is_refused(tmp_path):
    build(tmp_path, voters="own", save_strategy="steps", max_steps=1).train()
    with pytest.raises(InputError, match="trained with voters=own"):
        build(tmp_path).train(True)
