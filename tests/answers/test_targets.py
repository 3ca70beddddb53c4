import numpy as np
import pytest

from alft.answers import AnswerReader
from alft.answers.short import whole_number
from alft.answers.targets import read_target
from alft.errors import InputError

MATH = AnswerReader()


@pytest.mark.parametrize(
    "target",
    [
        {"1/2": 0.75, "3": 0.25},
        {"1/2": 2, "0.5": 1, 3: 1, "absent": None, "9": 0},
        {"1/2": "75%", "3": "25 %"},
        {"1/2": "3/4", "3": np.float32(0.25)},
        '{"1/2": 30, "3": 20, "1/2": 30}',
        "{'1/2': 3, 3: 1}",
        ["1/2", 0.5, r"\frac{1}{2}", 3],
        '["1/2", 0.50, 0.5, 3]',
        np.array(["1/2", "1/2", "1/2", "3"]),
        [("1/2", 3), ("3", 1)],
    ],
    ids=repr,
)
def test_every_form_gives_the_same_shares_by_key(target):
    assert read_target(target, MATH).shares == {MATH.key("0.5"): 0.75, MATH.key("3"): 0.25}
    assert read_target(target, MATH).as_written() == {"1/2": 0.75, "3": 0.25}


@pytest.mark.parametrize(
    ("target", "message"),
    [
        *((empty, "There is no target") for empty in (None, "", {}, [], "{}", {"1": None})),
        *(
            ({"1": 1, "2": weight}, "weight for '2'")
            for weight in (-1, float("nan"), float("inf"), "many", "1/0", True, [1])
        ),
        ('{"1": NaN}', "weight for '1'"),
        ({"1": 0, "2": 0}, "sum to 0"),
        ({"1": 1e308, "2": 1e308}, "sum to inf"),
        ({"1": "50%", "2": 0.5}, "Some of the target's weights are percentages"),
        ({" ": 1}, "no trace could give"),
        (["1", None], "no trace could give"),
        ([["1", 0.5]], "no trace could give"),
        ('{"1": 1', "not JSON"),
        (7, "A target is a mapping"),
    ],
    ids=repr,
)
def test_a_target_that_means_nothing_is_refused(target, message):
    with pytest.raises(InputError, match=message):
        read_target(target, MATH)


@pytest.mark.parametrize(
    ("reader", "possible", "impossible"),
    [
        (AnswerReader("choice"), ["A", "(b)", "Z"], ["ZZ", "yes", "Vitamin C"]),
        (AnswerReader("text"), ["Bad grades"], ["?!"]),
        (AnswerReader(pattern=r"Roll: (\d)\b"), ["6", "6.0"], ["12", "1/2"]),
        (AnswerReader(pattern=r"(?:p=)(\d\.\d+)"), ["0.5", "1/4"], ["1/3"]),
        (AnswerReader("text", pattern="(heads|tails)"), ["Heads"], ["edge"]),
    ],
)
def test_an_answer_that_the_reader_could_never_give_is_refused(reader, possible, impossible):
    assert read_target(possible, reader).shares
    for answer in impossible:
        with pytest.raises(InputError, match="no trace could give"):
            read_target([*possible, answer], reader)


def test_a_whole_number_is_all_of_its_trace():
    assert list(map(whole_number, [" 12", "7\n", "7th", "²", ""])) == ["12", "7", None, None, None]
