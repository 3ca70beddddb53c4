import math
from itertools import combinations

import numpy as np
import pytest
from scipy.stats import binomtest

from alft.answers.groups import Group, Trace
from alft.referee.metrics import group_metrics, pass_at, summarise


def group(answers, label="a"):
    """A letter is an answer, and a dash is none."""
    keys = [None if letter == "-" else letter for letter in answers]
    return Group("", [Trace("", key, key) for key in keys], label, label)


def test_one_prompt_worked_by_hand():
    expected = {
        "accuracy": 2 / 6,
        "majority_accuracy": 1 / 2,
        "majority_gap": 1 / 6,
        "majority_share": 2 / 6,
        "brier_score": 1 - 2 * 2 / 6 + 2 / 15,
        "answer_entropy": -(0.8 * math.log(0.4) + 0.2 * math.log(0.2)),
        "collision": 2 / 15,
        "distinct_answers": 3,
        "unanimous_rate": 0,
        "no_answer_rate": 1 / 6,
        "pass_at_1": 1 / 3,
        "pass_at_2": 9 / 15,
        "pass_at_4": 14 / 15,
        "pass_at_6": 1,
    }
    assert group_metrics(group("aabbc-")) == pytest.approx(expected)


def test_traces_without_an_answer_neither_agree_nor_win_a_vote():
    silent = group_metrics(group("----"))
    assert (silent["collision"], silent["unanimous_rate"], silent["majority_accuracy"]) == (0, 0, 0)
    assert "answer_entropy" not in silent
    assert group_metrics(group("---a"))["majority_accuracy"] == 1


@pytest.mark.parametrize("correct", range(7))
def test_pass_at_k_is_the_share_of_subsets_with_a_right_answer(correct):
    subsets = [min(subset) < correct for subset in combinations(range(6), 3)]
    assert pass_at(3, 6, correct) == pytest.approx(np.mean(subsets))


def test_unlabelled_prompts_count_for_collapse_but_not_for_accuracy():
    summary = summarise([group("aa"), group("ab", None), group("a-", None)])
    assert (summary["accuracy"], summary["top_answer_share"]) == (1, pytest.approx(4 / 6))


def test_the_interval_is_as_wide_as_the_prompts_make_it_however_many_samples_each_has():
    summary = summarise([group("a" * 32), group("b" * 32)] * 200, intervals=True)
    half_width = (summary["accuracy_high"] - summary["accuracy_low"]) / 2
    assert half_width == pytest.approx(1.96 * 0.5 / math.sqrt(400), rel=0.1)


@pytest.mark.parametrize("prompts", [1, 4, 50])
def test_with_all_answers_wrong_or_all_right_the_interval_is_clopper_and_pearsons(prompts):
    for answers, right in (("bb", 0), ("aa", prompts)):
        summary = summarise([group(answers)] * prompts, intervals=True)
        exact = binomtest(right, prompts).proportion_ci()
        for name in ("accuracy", "majority_accuracy", "pass_at_2"):
            assert (summary[f"{name}_low"], summary[f"{name}_high"]) == pytest.approx(exact)
