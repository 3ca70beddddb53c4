"""The calibration game ascends the Brier score, and the metrics measure calibration."""

from itertools import product

import numpy as np
import pytest
import torch

from alft import Referee, group_advantages
from alft.errors import InputError
from alft.estimators import get_estimator
from alft.referee.calibration import add_parts
from alft.referee.metrics import group_metrics, summarise
from alft.rewards import game_reward
from tests.test_advantages import expected_gradient

# Two spellings are right, two answers are wrong, and the last completion has no answer.
TEXTS, LABEL = ["#### 1", "#### 2", "#### 3", "#### 4", "no idea"], ["1", "2"]
LOGITS = torch.tensor([0.3, 0.15, 0.35, 0.05, 0.15], dtype=torch.float64).log()


def gradient_of_the_score():
    logits = LOGITS.clone().requires_grad_()
    p = logits.softmax(dim=0)
    right = p[0] + p[1]
    (right - (right**2 + p[2] ** 2 + p[3] ** 2) / 2 - p[4]).backward()
    return logits.grad


def all_groups(size):
    groups = torch.tensor(list(product(range(len(TEXTS)), repeat=size)))
    return groups, LOGITS.exp()[groups].prod(dim=1)


@pytest.mark.parametrize("size", [2, 3, 5])
def test_the_expected_gradient_is_exactly_that_of_the_brier_score(size):
    found = expected_gradient(
        LOGITS.exp(), [0, 1, 2, 3, -1], size,
        estimator=get_estimator("euclidean"), game="calibration", reward_scale=0.7,
        correct=torch.tensor([True, True, False, False, False]),
    )  # fmt: skip
    torch.testing.assert_close(found, 0.7 * gradient_of_the_score(), rtol=0, atol=1e-12)


@pytest.mark.parametrize("size", [3, 4])
def test_so_is_that_of_game_reward_less_its_groups_mean(size):
    groups, weights = all_groups(size)
    texts = [TEXTS[n] for n in groups.flatten()]
    reward = game_reward("calibration", num_generations=size)
    rewards = reward(prompts=["?"] * len(texts), completions=texts, answer=[LABEL] * len(texts))
    rewards = torch.tensor(rewards, dtype=torch.float64).view(groups.shape)
    scores = torch.eye(len(TEXTS))[groups] - LOGITS.exp()
    found = torch.einsum("g,gk,gkz->z", weights, rewards - rewards.mean(1, keepdim=True), scores)
    torch.testing.assert_close(found / (size - 1), gradient_of_the_score(), rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("row", "settings"),
    [({"answer": LABEL}, {}), ({}, {"checker": lambda answer, row: answer in LABEL})],
    ids=["list", "checker"],
)
def test_the_referee_brings_its_estimator_and_counts_right_answers_as_one(row, settings):
    referee = Referee(game="calibration", **settings)
    group = referee.group(row, [TEXTS[n] for n in (0, 1, 1, 2, 2, 3, 4)])
    rewards = referee.judge([group]).rewards[0].tolist()
    assert rewards == pytest.approx([4 / 6, 4 / 6, 4 / 6, -1 / 6, -1 / 6, 0, -1])
    assert referee.kl_weight == 0


def test_what_would_not_be_a_proper_score_is_refused():
    ids = torch.zeros(1, 4, dtype=int)
    for name in ("aqp", "quadratic", "gold"):
        with pytest.raises(InputError, match=f"estimator={name}.* not be a proper score"):
            group_advantages(ids, get_estimator(name), "calibration", correct=ids == 0)
    with pytest.raises(InputError, match="no proper score"):
        Referee(game="calibration", gold_weight=1).prepare(4)
    with pytest.raises(InputError, match="does not work with game=calibration"):
        Referee(game="calibration", similarity="tests.tiny.alike")
    with pytest.raises(InputError, match=r"Row 2 .* no label, which game=calibration needs"):
        Referee(game="calibration").check_rows([{"answer": "1"}, {"answer": None}])


@pytest.mark.parametrize("size", [2, 4])
def test_the_brier_score_is_unbiased_at_any_number_of_samples(size):
    referee, (groups, weights) = Referee(), all_groups(size)
    read = (referee.group({"answer": LABEL}, [TEXTS[n] for n in own]) for own in groups)
    found = weights.numpy() @ [group_metrics(group)["brier_score"] for group in read]
    assert found == pytest.approx(0.55**2 + 0.35**2 + 0.05**2)


def test_the_calibration_error_and_the_firmest_half():
    # Each is the majority's count out of 4, and whether it is right.
    cases = [(4, True), (4, False), (3, True), (3, True), (3, False), (2, False)]
    referee = Referee()
    groups = [
        referee.group({"answer": 1 if is_right else 9}, [f"#### {n}" for n in answers])
        for count, is_right in cases
        for answers in [[1] * count + [2, 3][: 4 - count]]
    ]
    found = summarise(groups, intervals=True)
    assert found["calibration_error"] == pytest.approx((2 * 0.5 + 3 * (0.75 - 2 / 3) + 0.5) / 6)
    assert found["confident_accuracy"] == pytest.approx((1 + 0 + 2 / 3) / 3)
    assert 0 <= found["calibration_error_low"] < found["confident_accuracy_high"] <= 1
    assert "calibration_error" not in summarise(groups)


def test_their_intervals_cover_the_truth():
    """Shares are uniform, and a majority is right as often as its share squared."""
    chance, misses = np.random.default_rng(0), []
    for _ in range(300):
        rows = [
            {"majority_share": share, "majority_accuracy": float(chance.random() < share**2)}
            for share in chance.random(400)
        ]
        add_parts(rows)
        parts = np.array([[r["calibration_error"], r["confident_accuracy"]] for r in rows])
        misses.append(abs(parts.mean(0) - [1 / 6, 7 / 12]) > 1.96 * parts.std(0) / 20)
    assert (np.mean(misses, axis=0) < 0.1).all()


@pytest.mark.parametrize(("learnt", "collapses"), [("label", False), ("7", True)])
def test_labels_that_teach_many_prompts_one_answer_are_no_collapse(learnt, collapses):
    referee = Referee(get_estimator("gold"))
    for step in range(16):
        rows = [{"prompt": str(n), "answer": n % 3} for n in range(16 * step, 16 * step + 16)]
        late = [row["answer"] if learnt == "label" else learnt for row in rows]
        answers = late if step > 5 else [row["prompt"] for row in rows]
        pairs = zip(rows, answers, strict=True)
        referee.judge([referee.group(row, [f"#### {answer}"] * 2) for row, answer in pairs])
    assert (referee.guard.collapsed_at is not None) == collapses


def test_a_model_that_is_always_right_in_several_ways_is_calibrated():
    group = Referee().group({"answer": LABEL}, TEXTS[:2] * 4)
    found = summarise([group, group], intervals=True)
    assert (found["brier_score"], found["calibration_error"], found["majority_share"]) == (0, 0, 1)
