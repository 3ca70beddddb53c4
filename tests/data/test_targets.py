"""A row's target, where the row has options."""

import json

import pytest

from alft.answers import AnswerReader
from alft.configs.data_settings import Source
from alft.data.columns.reading import SheetReader
from alft.data.columns.targets import TargetColumn
from alft.data.formats.files import Row
from alft.data.targets import read_target
from alft.errors import InputError

COLOURS = ["red", "blue", "grey"]
WITH_A_GAP = {"A": "red", "C": "blue", "D": "grey"}


def target(options, cell, kind="choice", rules=SheetReader, common=None, **settings):
    reader = AnswerReader(kind)
    readers = {"distribution": TargetColumn(reader, common and read_target(common, reader))}
    row = Row("line 1", {"question": "Q", "options": options, "distribution": cell})
    (example,) = rules(Source(**settings), readers).read("file", [row]).examples
    return json.loads(example.others["distribution"])


@pytest.mark.parametrize(
    ("options", "cell", "settings"),
    [
        (COLOURS, [0, 0.75, 0.25], {}),
        (COLOURS, "[0, 30, 10]", {}),
        (COLOURS, [0, 3, 1], {"target_list": "weights"}),
        (COLOURS, [1, 1, 2, 1], {"option_labels": "index0"}),
        (COLOURS, {"Blue": 3, "grey": 1}, {}),
        (COLOURS, ["B", "C", "B", "B"], {}),
        (COLOURS, {"B": "1.500", "C": "500"}, {"decimal": "comma"}),
        (None, {"B": "1.500", "C": "500"}, {"decimal": "comma"}),
        (WITH_A_GAP, {"B": "0%", "C": "75%", "D": "25%"}, {}),
        ({"1": "red", "2": "blue", "3": "grey"}, {"2": 3, "3": 1}, {}),
        ({"1": "red", "2": "blue", "3": "grey"}, {"B": 3, "C": 1}, {}),
    ],
)
def test_a_target_names_options_by_the_letters_of_the_prompt(options, cell, settings):
    assert target(options, cell, **settings) == {"B": 0.75, "C": 0.25}


def test_a_target_of_texts_stays_so_where_the_answers_are_not_letters():
    assert target(COLOURS, {"blue": 3, "grey": 1}, "text") == {"blue": 0.75, "grey": 0.25}
    assert target([1, 2], [2, 2], "math", target_list="answers") == {"2": 1}


@pytest.mark.parametrize(
    ("options", "cell", "settings", "message"),
    [
        ([1, 2, 3], [1, 3, 2], {}, "data.target_list"),
        (COLOURS, [0.5, 0.5], {"kind": "math"}, "2 weights for 3 options"),
        (COLOURS, {"A": 1, "D": 1}, {}, "'D' is none of the 3 options"),
        (["B", "A"], {"A": 3, "B": 1}, {}, "data.option_labels=text"),
        (WITH_A_GAP, None, {"common": ["A", "C"]}, "lists as B"),
    ],
)
def test_one_that_may_not_mean_its_options_is_refused(options, cell, settings, message):
    with pytest.raises(InputError, match=f"^line 1.*{message}"):
        target(options, cell, **settings)
