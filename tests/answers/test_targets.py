import numpy as np
import pytest

from alft.answers import AnswerReader
from alft.answers.short import whole_number
from alft.data.targets import read_target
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
        {"1/2": "37,5", "3": "12,5"},
        {"1/2": "3.750", "3": "1.250"},
        {"1/2": "1.500,0", "3": "500"},
        '{"1/2": 3, "3": 1.000}',
        [{"answer": "1/2", "count": 3}, {"answer": 3, "count": 1}],
        '[{"Answer": "1/2", "n": 3, "%": 75.0}, {"Answer": 3, "n": 1, "%": 25.0}]',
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
        ({"1": "30%", "2": "30%"}, "percentages sum to 60"),
        ([{"answer": 1, "share": 0.3}, {"answer": 2, "share": 0.3}], "sum to 0.6"),
        ([{"answer": 1, "n": 1, "%": 75}, {"answer": 2, "n": 3, "%": 25}], "disagree"),
        *(({"1": weight, "2": "750"}, "data.decimal") for weight in ("1.250", "1,250")),
        ({"1": "1,5", "2": "2.5"}, "same decimal mark"),
        ({"Total (n=4)": 4, "1": 1, "2": 3}, "sum of its other weights"),
        ({"1": 33.3, "2": 66.6, "All": 100}, "put it first"),
        ({"1 day": 1, "1": 1, "1 week": 1}, "both '1 day' and '1 week'.*answers.kind=text"),
        *(
            (pair, "are one answer")
            for pair in (["3 boys", "3 girls"], ["$5", "€5"], ["2:1", "4:2"], ["x=3", "y=3"])
        ),
        ([0.2, 0.5, 0.3], "looks like shares"),
        ("{'1': 1, '1': 2}", "not JSON"),
        ("[" * 60 + "]" * 60, "levels deep"),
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


def test_what_only_resembles_a_fault_is_read():
    assert len(read_target(["5 km", "5 kilometres", "5", "$9", "9 dollars"], MATH).shares) == 2
    assert len(read_target({"1 day": 1, "1 week": 1}, AnswerReader("text")).shares) == 2
    assert len(read_target({"All": 5, "Some": 3, "None": 2}, AnswerReader("text")).shares) == 3
    assert read_target(dict.fromkeys("123", "33%"), MATH).shares["1"] == pytest.approx(1 / 3)
    shares = read_target({"1": "12.500%", "2": "87.5%"}, MATH).shares
    assert shares == {"1": 0.125, "2": 0.875}


def test_a_whole_number_is_all_of_its_trace():
    assert list(map(whole_number, [" 12", "7\n", "7th", "²", ""])) == ["12", "7", None, None, None]
