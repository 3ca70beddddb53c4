import math
import random

import pytest

from alft.answers.groups import Group, Trace
from alft.referee.collapse import CollapseGuard
from alft.referee.rounds import Round
from alft.referee.terms import Commonness


def group(prompt, keys):
    return Group(prompt, [Trace("", key, key) for key in keys])


def watch(labels, answer, steps=80, prompts=500):
    """`answer(label, progress, chance)` stands for a model at some point of its training."""
    chance, guard = random.Random(0), CollapseGuard()
    truth = chance.choices(labels, k=prompts)
    for step in range(1, steps + 1):
        batch = chance.sample(range(prompts), min(8, prompts))
        guard.observe(
            [
                group(f"p{n}", [answer(truth[n], step / steps, chance) for _ in range(8)])
                for n in batch
            ],
            step,
        )
        if step % 10 == 0:
            guard.note_checkpoint(step)
    return guard


@pytest.mark.parametrize("labels", ["yn", "yyyyn", "ABCD", "0123456789"])
@pytest.mark.parametrize("prompts", [3, 20, 500])
def test_it_is_quiet_while_a_model_masters_data_with_few_answers(labels, prompts):
    def learner(label, progress, chance):
        if chance.random() < 0.4 + 0.6 * progress:
            return label
        return chance.choice([*sorted(set(labels)), f"junk {chance.random()}", None])

    assert watch(labels, learner, prompts=prompts).collapsed_at is None


@pytest.mark.parametrize("labels", ["yn", "ABCD", "0123456789abcdefghij"])
def test_it_fires_when_one_answer_takes_over_and_names_a_checkpoint_from_before(labels):
    guard = watch(labels, lambda label, progress, _: labels[0] if progress > 0.5 else label)
    assert 40 < guard.collapsed_at <= 50
    assert guard.healthy_checkpoint == 40
    assert "checkpoint-40" in guard.report()


def test_it_sees_a_drift_from_hundreds_of_answers_to_a_dozen():
    guard = watch(
        range(300), lambda label, progress, _: str(label % (12 if progress > 0.5 else 300))
    )
    assert 40 < guard.collapsed_at <= 50
    assert guard.agreement < 0.15
    assert guard.healthy_checkpoint == 40
    assert "the last 64 prompts got 12 different answers, down from 5" in guard.report()


@pytest.mark.parametrize("answers", [20, 40, 300])
@pytest.mark.parametrize("prompts", [20, 500])
def test_it_is_quiet_while_a_model_masters_data_with_many_answers(answers, prompts):
    def learner(label, progress, chance):
        return str(label if chance.random() < 0.2 + 0.8 * progress else chance.randrange(answers))

    assert watch(range(answers), learner, prompts=prompts).collapsed_at is None


def test_variety_is_the_mean_over_ways_to_break_ties():
    guard = CollapseGuard()
    guard.observe([group("p", "ab"), group("q", "ab"), group("r", "ccd")], 1)
    assert guard.metrics["answer_variety"] == pytest.approx((2 + 3 + 3 + 2) / 4)


def test_a_guard_that_was_saved_without_a_variety_takes_its_start_on_resuming():
    guard = CollapseGuard(groups_seen=800, initial=0.01, agreement=0.01)
    assert not guard.observe([group(f"p{n}", [str(n)]) for n in range(64)], 101)
    assert guard.observe([group(f"p{n}", [str(n % 20)]) for n in range(64)], 102)


def test_commonness_counts_only_the_other_prompts():
    round = Round([group("p", ["a", "a", "b"]), group("q", ["a", "c", None])])
    rewards = Commonness().rewards(round).tolist()
    assert rewards[0] == pytest.approx([math.log(4 / 2), math.log(4 / 2), math.log(4)])
    assert rewards[1] == pytest.approx([math.log(4 / 3), math.log(4), 0])
