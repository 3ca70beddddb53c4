import pytest

from alft.answers import AnswerReader
from alft.errors import InputError
from alft.referee.referee import Referee

PLAIN, RESPELT = r"\boxed{7}", r"\boxed{7\heartsuit}"


def play(referee, texts):
    return referee.judge([referee.group({"prompt": n}, texts) for n in range(4)])


@pytest.mark.parametrize("parsed_only", [False, True])
def test_the_share_of_text_is_logged_and_parsed_only_makes_it_no_answer(parsed_only):
    referee = Referee(game="diversity", reader=AnswerReader(parsed_only=parsed_only))
    verdict = play(referee, [PLAIN, PLAIN, RESPELT, "I give up."])
    assert verdict.metrics["text_answer_rate"] == pytest.approx(1 / 3)
    _, _, respelt, silent = verdict.rewards[0]
    assert (respelt == silent) == parsed_only


@pytest.mark.parametrize("settings", [{}, {"for_group_mean": True}, {"average_rate": 0.5}])
@pytest.mark.parametrize(
    "answer", ["7!!", "7 ok", "7 ok!", "7, ok, 7", "seven ok", "7 :)", "7 lol yes", "x?!"]
)
def test_a_respelling_earns_nothing_for_rarity(settings, answer):
    texts = [PLAIN] * 5 + [rf"\boxed{{{text}}}" for text in (answer, "8", "2xy", "O'Brien")]
    referee = Referee(game="diversity", **settings)
    *_, plain, respelt, number, formula, word = play(referee, texts).rewards[0]
    assert respelt == referee.rules.bounds(9)[0] < plain < number == formula == word


def test_a_respelling_that_the_checker_accepts_is_right_and_no_more():
    referee = Referee(game="diversity", among="right", checker=lambda answer: "7" in answer)
    plain, _, respelt, wrong = play(referee, [PLAIN, PLAIN, RESPELT, r"\boxed{8}"]).rewards[0]
    assert plain > respelt > wrong


def test_parsed_only_is_refused_where_it_would_leave_no_answer():
    with pytest.raises(InputError, match="compares every answer as text"):
        AnswerReader("text", parsed_only=True)
    options, reader = {"distribution": ["7", "Evelyn"]}, AnswerReader(parsed_only=True)
    with pytest.raises(InputError, match=r"'Evelyn'.* under answers\.parsed_only"):
        Referee(game="target", options=options, reader=reader)
