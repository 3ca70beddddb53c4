import random
import subprocess
import sys

import pytest
import torch

from alft import Referee, group_advantages
from alft.answers import AnswerReader
from alft.errors import InputError
from alft.estimators import get_estimator

EXACT = AnswerReader("exact")


def batch(referee, chance, prompts="pqrs", size=4):
    return [
        referee.group({"prompt": prompt, "answer": "a"}, chance.choices("aabc ", k=size))
        for prompt in prompts
    ]


@pytest.mark.slow
def test_it_needs_no_library_of_models():
    code = (
        "import sys; from alft import Referee; r = Referee(terms={'gold': 1, 'commonness': 1});"
        "r.judge([r.group({}, ['1', '2'])]);"
        "assert not {'trl', 'transformers', 'accelerate'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("game", ["coherence", "diversity"])
def test_a_reward_from_labels_is_not_described_as_a_game(game):
    assert Referee(game=game, estimator=get_estimator("gold"), kl_weight=0).describe() == (
        "The reward is gold, from the labels alone, in unbiased mode, with weight 1. "
        "There is no KL term."
    )


def test_terms_own_rewards_and_the_kl_all_reach_the_advantages():
    referee = Referee(game="diversity", kl_weight=0.5, terms={"gold": 3})
    group = referee.group({"prompt": "p", "answer": 2}, ["#### 1", "#### 1.0", "#### 2", "no"])
    for trace, ratio in zip(group.traces, [1, 0, 0, -2], strict=True):
        trace.log_ratio = ratio
    verdict = referee.judge([group], torch.tensor([[0.0, 7, 0, 0]]))
    ids, extra = torch.tensor([[0, 0, 1, -1]]), torch.tensor([[-0.5, 7, 3, 1]])
    expected = group_advantages(ids, get_estimator(), "diversity", extra_rewards=extra)
    torch.testing.assert_close(verdict.advantages, expected)
    assert [trace.advantage for trace in group.traces] == verdict.advantages[0].tolist()
    assert verdict.rewards[0, 2] == pytest.approx(3 - get_estimator().table(3)[0])
    assert verdict.metrics["accuracy"] == 0.25


def test_a_loaded_referee_goes_on_as_the_saved_one_and_held_out_groups_leave_no_mark(tmp_path):
    first, second = (Referee(reader=EXACT, kl_weight=0, average_rate=0.3) for _ in range(2))
    chance = random.Random(0)
    for _ in range(3):
        first.judge(batch(first, chance))
    first.save(tmp_path)
    second.load(tmp_path)
    second.judge(batch(second, chance), training=False)
    groups = batch(first, chance)
    expected, found = first.judge(groups), second.judge(groups)
    assert torch.equal(found.advantages, expected.advantages)
    assert (found.metrics, second.steps, second.guard) == (expected.metrics, 4, first.guard)
    fresh = Referee(reader=EXACT, kl_weight=0, average_rate=0.3).judge(groups)
    assert not torch.equal(fresh.advantages, expected.advantages)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"game": "diversty"}, "Did you mean 'diversity'"),
        ({"options": {"size": 1}}, "game=coherence has no option 'size'"),
        ({"terms": {"gld": 1}}, "Did you mean 'gold'"),
        ({"terms": {"gold": -1}}, "weight of gold must be 0 or more"),
        ({"terms": {"gold": {"weight": 1, "size": 2}}}, "gold has no option 'size'"),
        (
            {"average_rate": 0.5, "estimator": get_estimator("majority")},
            "does not work with estimator=majority",
        ),
        ({"kl_weight": 1.0}, "needs each trace's log_ratio"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        referee = Referee(**settings)
        referee.judge(batch(referee, random.Random(0)))


def test_groups_of_unequal_size_are_refused():
    referee = Referee()
    with pytest.raises(InputError, match=r"sizes are \[2, 3\]"):
        referee.judge([referee.group({}, ["1"] * size) for size in (2, 3)])
