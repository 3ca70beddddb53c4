"""Diversity among right answers, or among wrong ones, and what counts as right."""

from contextlib import nullcontext
from itertools import product

import pytest
import torch

from alft import Referee, group_advantages
from alft.answers import AnswerReader, batched
from alft.configs.objective import Objective
from alft.errors import AlftWarning, InputError, TrainingFailed
from alft.estimators import ESTIMATORS, get_estimator
from alft.referee.advantages import count_rewards
from alft.referee.counts import Answers
from alft.referee.rules import Rules
from tests.test_advantages import TABLES, expected_gradient, link_of, softmax_gradient

# Two traces share a right answer. Then come another right one, two wrong ones and none.
IDS, CORRECT = [0, 0, 1, 2, 3, -1], torch.tensor([True, True, True, False, False, False])
CHANCES = torch.tensor([0.2, 0.1, 0.15, 0.3, 0.1, 0.15], dtype=torch.float64)


@pytest.mark.parametrize("size", [3, 5])
@pytest.mark.parametrize("among", ["right", "wrong"])
@pytest.mark.parametrize("name", TABLES)
def test_the_expected_gradient_is_exact(name, among, size):
    table = TABLES[name].table(size - 1)
    rarity = [0.7 * (table.max() - link_of(table, p)) for p in (0.3, 0.3, 0.15, 0.3, 0.1)]
    span = 0.7 * (table.max() - table.min())
    if among == "right":
        rewards = [0.4 * span + u for u in rarity[:3]] + [0, 0]
    else:
        rewards = [1.4 * span] * 3 + rarity[3:]
    settings = {"game": "diversity", "among": among, "margin": 0.4, "reward_scale": 0.7}
    found = expected_gradient(
        CHANCES, IDS, size, estimator=TABLES[name], correct=CORRECT, **settings
    )
    exact = softmax_gradient(CHANCES, torch.tensor([*rewards, -0.7], dtype=torch.float64))
    torch.testing.assert_close(found, exact, rtol=0, atol=1e-9)


@pytest.mark.parametrize("mode", ["unbiased", "paper"])
@pytest.mark.parametrize("among", ["right", "wrong"])
@pytest.mark.parametrize("name", [*TABLES, "majority"])
def test_in_every_group_right_outranks_wrong_and_wrong_outranks_none(name, among, mode):
    groups = torch.tensor(list(product(range(6), repeat=5)))
    ids, correct = torch.tensor(IDS)[groups], CORRECT[groups]
    estimator = TABLES.get(name) or get_estimator(name)
    rules = Rules(Objective(mode=mode, among=among), estimator, "diversity")
    rewards = count_rewards(rules, Answers(ids, correct))
    wrong = (ids >= 0) & ~correct
    assert rewards[correct].min() > rewards[wrong].max()
    assert rewards[wrong].min() > rewards[ids < 0].max()
    assert rewards[correct if among == "right" else wrong].unique().numel() > 1


@pytest.mark.parametrize(("among", "margin"), [("right", 0.25), ("wrong", 4)])
def test_the_default_margin_is_larger_among_wrong_answers(among, margin):
    default, given = (
        judged(PETS, TEXTS, among=among, **own).rewards for own in ({}, {"margin": margin})
    )
    assert torch.equal(default, given)
    assert not torch.equal(default, judged(PETS, TEXTS, among=among, margin=2).rewards)


def test_the_tables_of_those_tests_are_all_that_there_are():
    assert {*TABLES, "majority", "gold", "pass_at_k", "maxrl"} == {*ESTIMATORS}


def judged(row, texts, **settings):
    referee = Referee(game="diversity", reader=AnswerReader("text"), **settings)
    return referee.judge([referee.group({"prompt": "A pet?"} | row, texts)])


PETS = {"answer": [["dog", "hound"], "cat", ["rat"]]}
TEXTS = ["Dog", "a hound", "cat", "car", "car", ""]


def test_the_spellings_of_an_answer_count_as_one_only_among_right_answers():
    dog, hound, cat, car, *_ = judged(PETS, TEXTS, among="right").rewards[0]
    assert cat > dog == hound > car == 0
    assert len(set(judged(PETS, TEXTS).rewards[0, :3].tolist())) == 1


@pytest.mark.parametrize("among", ["all", "right", "wrong"])
def test_accuracy_and_variety_follow_the_list(among):
    metrics = judged(PETS, TEXTS, among=among).metrics
    assert (metrics["accuracy"], metrics["distinct_right_answers"]) == (0.5, 2)
    assert metrics["pass_at_2"] == pytest.approx(1 - 3 / 15)
    assert metrics["majority_accuracy"] == (0.5 if among == "right" else 0)


def test_a_checker_is_asked_once_for_each_answer_and_outranks_the_label():
    asked = []

    @batched
    async def starts_well(rows, answers):
        asked.append(answers)
        return [answer[0] == row["letter"] for answer, row in zip(answers, rows, strict=True)]

    verdict = judged(PETS | {"letter": "c"}, TEXTS, among="right", checker=starts_well)
    assert asked == [["Dog", "a hound", "cat", "car"]]
    assert (verdict.rewards[0] > 0).tolist() == [False, False, True, True, True, False]
    assert verdict.metrics["distinct_right_answers"] == 2


@pytest.mark.parametrize(
    ("checker", "error", "message"),
    [
        (
            lambda answer, row: row["missing"],
            TrainingFailed,
            r"failed with KeyError: .*keep_columns=\[missing\]",
        ),
        (lambda answer: exit(0), TrainingFailed, "failed with SystemExit"),
        (lambda answer: None, TrainingFailed, "For the answer 'Dog' it returned None"),
        (lambda answer: "False", TrainingFailed, "must return True or False"),
        (lambda answer: 0.5, TrainingFailed, "must return True or False"),
        (lambda first, second: True, InputError, r"must take \(answer, row\)"),
    ],
)
def test_a_checker_that_fails_stops_the_run(checker, error, message):
    with pytest.raises(error, match=message):
        judged({}, TEXTS, among="right", checker=checker)


def test_what_cannot_work_is_refused():
    ids = torch.tensor([[0, 1]])
    with pytest.raises(InputError, match="among=right needs `correct`"):
        group_advantages(ids, get_estimator(), "diversity", among="right")
    for settings in ({}, {"game": "diversity", "estimator": get_estimator("gold")}):
        with pytest.raises(InputError, match="among=wrong needs game=diversity"):
            Referee(among="wrong", **settings)
    referee = Referee(game="diversity", among="right")
    with pytest.raises(InputError, match="needs labels in a column 'answer' or a checker"):
        referee.require_columns(["prompt"])
    with pytest.raises(InputError, match="Row 2 of the training data: It has no label"):
        referee.check_rows([{"prompt": "a", "answer": "1"}, {"prompt": "b", "answer": None}])


@pytest.mark.filterwarnings("error::alft.errors.AlftWarning")
def test_labels_that_rarity_can_outweigh_draw_a_warning():
    for settings in ({"gold_weight": 1}, {"checker": str.isdigit}):
        with pytest.warns(AlftWarning, match="A rare wrong answer can outrank a right one"):
            Referee(game="diversity", **settings).prepare(16)
    for settings in ({}, {"gold_weight": 9}, {"gold_weight": 1, "among": "right"}):
        Referee(game="diversity", **settings).prepare(16)


@pytest.mark.filterwarnings("error::alft.errors.AlftWarning")
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"no_answer_reward": 0}, "no_answer_reward=0 is more than an answer may get"),
        ({"no_answer_reward": 0.5, "estimator": get_estimator("gold")}, "would learn to give none"),
        ({"no_answer_reward": 1, "game": "target"}, "would learn to give none"),
        ({"commonness_weight": 1, "game": "diversity"}, "commonness penalty keeps"),
        ({"commonness_weight": 1, "estimator": get_estimator("gold")}, "commonness penalty keeps"),
        ({"commonness_weight": 1, "gold_weight": 1}, "commonness penalty keeps"),
        ({"commonness_weight": 1, "estimator": get_estimator("euclidean")}, "outweighs"),
        ({"commonness_weight": 1, "estimator": get_estimator("majority")}, "outweighs"),
        ({"no_answer_reward": -9, "commonness_weight": 1}, None),
        ({"no_answer_reward": 0, "estimator": get_estimator("majority")}, None),
    ],
)
def test_rewards_for_what_nobody_wants_are_refused_unless_allowed(settings, message):
    with pytest.raises(InputError, match=message) if message else nullcontext():
        Referee(**settings).prepare(16)
    Referee(**settings, allow_unsafe=True).prepare(16)
