"""A similarity reaches the rewards, the metrics and the collapse guard."""

import math
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from transformers.integrations import deepspeed

from alft import Referee, group_advantages
from alft.answers import AnswerReader, batched
from alft.errors import InputError, TrainingFailed
from alft.estimators import get_estimator
from alft.referee.built_in import Diversity
from alft.referee.embeddings import Embeddings
from alft.referee.metrics import summarise
from tests import tiny

TEXTS = ["b1", "a", "", "b2", "d", "a"]


def by_first_letter(answers):
    return [[a[0] == b[0] for b in answers] for a in answers]


def judged(similarity, texts=TEXTS, row=None, **settings):
    referee = Referee(reader=AnswerReader("exact"), similarity=similarity, **settings)
    return referee.judge([referee.group({"prompt": "?"} | (row or {}), texts)])


class Own(Diversity):
    def rewards(self, round):
        return super().rewards(round)


@pytest.mark.parametrize("game", ["diversity", Own])
def test_the_advantages_are_those_of_its_matrix(game):
    ids = torch.tensor([[0, 1, -1, 2, 3, 1]])
    matrix = torch.tensor([tiny.alike([text or "z" for text in TEXTS])], dtype=torch.float64)
    exact = group_advantages(ids, get_estimator(), "diversity", agreement=matrix)
    torch.testing.assert_close(judged(tiny.alike, game=game).advantages, exact)


def test_a_similarity_of_classes_gives_the_metrics_of_those_classes():
    soft = judged(by_first_letter, row={"answer": ["b1", "b2", "d"]})
    hard = judged(None, [text[:1] for text in TEXTS], {"answer": ["b", "d"]})
    del hard.metrics["top_answer_share"]
    assert soft.metrics == pytest.approx(hard.metrics)
    assert (soft.metrics["distinct_answers"], soft.metrics["distinct_right_answers"]) == (3, 2)


def test_answers_that_half_agree_count_by_halves():
    metrics = judged(lambda answers: (1 + np.eye(2)) / 2, ["a", "b"]).metrics
    assert metrics["collision"] == 0.5
    assert metrics["distinct_answers"] == pytest.approx(4 / 3)
    assert metrics["answer_entropy"] == pytest.approx(math.log(4 / 3))


def test_listed_spellings_still_count_as_one_right_answer():
    row, settings = {"answer": [["a", "d"], "b1"]}, {"game": "diversity", "among": "right"}
    soft = judged(lambda answers: np.eye(len(answers)), row=row, **settings)
    assert torch.equal(soft.advantages, judged(None, row=row, **settings).advantages)


def test_labels_reach_no_other_games_rewards():
    referee = Referee(reader=AnswerReader("text"), similarity=lambda answers: np.eye(len(answers)))
    texts = ["Paris", "paris", "Lyon", "lyon"]
    assert len(referee.judge([referee.group({"answer": ["Paris"]}, texts)]).rewards.unique()) == 1


def test_it_is_asked_once_for_a_batch_with_each_groups_row_and_different_answers():
    asked = []

    @batched
    async def judge(rows, groups):
        asked.append([(row["prompt"], answers) for row, answers in zip(rows, groups, strict=True)])
        return [torch.eye(len(answers), requires_grad=True) for answers in groups]

    referee = Referee(game=Own, reader=AnswerReader("exact"), similarity=judge)
    texts = {"p": ["b", "a", "b"], "q": ["", "", ""], "r": ["c", "", "c"]}
    groups = [referee.group({"prompt": prompt}, own) for prompt, own in texts.items()]
    referee.judge(groups, training=False), referee.judge(groups)
    assert asked == [[("p", ["a", "b"]), ("r", ["c"])], [("r", ["b", "c"])]]  # Then the guard.


@pytest.mark.parametrize("similarity", [None, by_first_letter])
def test_a_thousand_rewordings_of_one_answer_are_a_collapse(similarity):
    referee, collapses = (
        Referee(reader=AnswerReader("exact"), similarity=similarity, kl_weight=0),
        [],
    )
    for step in range(16):
        groups = []
        for prompt in range(8 * step, 8 * step + 8):
            meaning = chr(0x4E00 + prompt) if step < 8 else "a"
            texts = [f"{meaning}{prompt}-{n}" for n in range(4)]
            groups.append(referee.group({"prompt": str(prompt)}, texts))
        collapses.append(referee.judge(groups).collapse)
    assert not any(collapses[:8]) and any(collapses) == bool(similarity)
    referee.note_own_rewards(groups)
    assert summarise(groups)["top_answer_share"] == (1 if similarity else 1 / 32)


async def exits(answers):
    sys.exit(0)


@pytest.mark.parametrize(
    ("similarity", "message"),
    [
        (lambda answers: np.eye(3), r"<lambda> must return a 4 × 4 matrix .* shape \[3, 3\]"),
        (lambda answers: None, "4 × 4 matrix for 4 answers; got None"),
        (lambda answers: [[1], [1, 0]], "4 × 4 matrix"),
        (lambda answers: np.full((4, 4), np.nan), "from 0 to 1; got nan"),
        (lambda answers: -np.eye(4), "from 0 to 1; got -1"),
        (lambda answers: 1 / 0, "failed with ZeroDivisionError"),
        (exits, r"exits failed with .*sys.exit\(0\)"),
    ],
)
def test_a_similarity_that_fails_stops_the_run(similarity, message):
    with pytest.raises(TrainingFailed, match=message):
        judged(similarity)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"similarity": "embedding"}, "Did you mean 'embeddings'"),
        ({"similarity": lambda a, b: 1}, r"must take \(answers, row\)"),
        ({"game": "target"}, "game=target"),
        ({"voters": "reference"}, "reference voters"),
        ({"average_rate": 0.5}, "average_rate"),
        ({"commonness_weight": 1}, "commonness"),
    ],
)
def test_what_cannot_work_is_refused_at_once(settings, message):
    with pytest.raises(InputError, match=message):
        Referee(**{"similarity": tiny.alike} | settings)


@pytest.mark.slow
def test_embeddings_see_meaning_and_do_not_depend_on_what_was_embedded_before(monkeypatch):
    answers = ["a photocopier", "the photocopier machine", "my grandmother"]
    (fresh,) = (similarity := Embeddings())([answers])
    assert fresh[0, 1] > 0.5 and fresh[0, 2] == 0 and (fresh.diagonal() == 1).all()

    embedded, encode = [], similarity._model.encode
    monkeypatch.setattr("alft.referee.embeddings.MOST_KEPT", 3)
    monkeypatch.setattr(
        similarity._model, "encode", lambda new, **o: embedded.extend(new) or encode(new, **o)
    )
    others = ["tea", "a long way of saying nothing at all", answers[0]]
    similarity([others, others])
    assert np.array_equal(similarity([answers])[0], fresh)
    assert embedded == [*others[:2], *answers[1:]]


@pytest.mark.slow
def test_the_embedding_model_is_not_sharded_with_the_policy(monkeypatch):
    config = SimpleNamespace(is_zero3=lambda: True)
    monkeypatch.setattr(deepspeed, "_hf_deepspeed_config_weak_ref", lambda: config)
    assert Embeddings()([["tea"]])[0] == 1 and deepspeed.is_deepspeed_zero3_enabled()
