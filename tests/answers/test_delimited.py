"""What a model has delimited is its answer, and all of that counts toward the key."""

import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from alft.answers import AnswerReader, Group

READER = AnswerReader()
NUMBERS = st.integers(1, 999).map(str)
WORDS = st.sampled_from(["Move", "disk", "from", "Peg", "is", "a", "left", "True", "because"])


def joined(items, glue, least=2, most=5):
    return st.lists(items, min_size=least, max_size=most).map(glue.join)


LABELS = st.one_of(
    joined(joined(NUMBERS, " "), "\n"),
    joined(st.builds("{}*x**{}".format, NUMBERS, st.integers(2, 9)), " - ", most=3),
    st.builds("{}*x*{}(x) + C".format, NUMBERS, st.sampled_from(["atan", "asin", "erf", "Ei"])),
    st.integers(16, 2**40).map(hex),
    st.builds("{} days, {:02}:{:02}".format, NUMBERS, st.integers(0, 23), st.integers(0, 59)),
    joined(st.builds("{}{}".format, st.sampled_from("ABRUe"), NUMBERS), " "),
    joined(st.builds("{} {} {}".format, WORDS, NUMBERS, WORDS), ".\n"),
    joined(NUMBERS, ", ").map("[{}]".format),
    st.builds('{{"size": {}, "cells": [{}]}}'.format, NUMBERS, NUMBERS),
)
"""The shapes of Reasoning Gym's labels. Each number in them matters."""
ANYTHING = st.text("ab7 0\n.,;:!*#-+/=()[]✅é", min_size=1, max_size=30).filter(
    lambda text: re.search(r"\w", text) and "####" not in text
)
FRAMES = st.sampled_from(["<answer>@</answer>", "So 1.\n<answer>\n@\n</answer> 2", r"\boxed{@}."])


def verdict(completion, label, reader=READER):
    group = Group(None, [reader.trace(completion)])
    reader.set_label(group, label)
    return group.is_right(group.traces[0])


@settings(max_examples=150)
@given(LABELS | ANYTHING, FRAMES, st.sampled_from(["math", "text", "exact"]))
def test_all_inside_a_tag_or_a_box_is_the_answer_and_equals_itself_as_a_label(label, frame, kind):
    reader, completion = AnswerReader(kind), frame.replace("@", label)
    assert reader.read(completion) == label.strip()
    assert verdict(completion, label, reader)


@settings(max_examples=150)
@given(LABELS, st.data())
def test_a_change_to_any_digit_changes_the_key(label, data):
    place = data.draw(
        st.sampled_from([found.start() for found in re.finditer("[1-9]", label)] or [0])
    )
    other = label[:place] + str(int(label[place]) % 9 + 1) + label[place + 1 :]
    assert READER.key(other) != READER.key(label)


@pytest.mark.parametrize(
    ("one", "other"),
    [("4 1\n2 7", "4\n1 2 7"), ("B12", "12B"), ("✅❌❌", "❌✅❌"), ("V(0) e^t", "I(0) e^t")],
)
def test_order_and_layout_are_no_decoration(one, other):
    assert READER.key(one) != READER.key(other)


@pytest.mark.parametrize(
    ("label", "right", "wrong"),
    [
        ("5 km", ["5000 m", r"5\text{ kilometers}", "5", "5 km per day"], ["5 m", "5000", "5 kg"]),
        ("5 minutes", ["300 seconds", "5 min"], ["5 hours"]),
        ("135 minutes", ["2 hours 15 minutes", "2.25 hours"], ["2 hours"]),
        ("36 km/h", ["10 m/s", "36 km per hour"], ["36 km/s", "36000 m/s"]),
        ("5 m^2", [r"50000\text{ cm}^2", "5 square meters"], ["500 cm^2", "5 cm^2"]),
        ("0.5", [r"50\%", "50 percent"], ["50", r"5\%", "50 m"]),
        (r"50\%", ["0.5", "50", "1/2"], [r"0.5\%"]),
        ("5", ["5 km", "5 apples"], ["5000 m"]),
        ([["5 km"], ["2 km"]], ["2000 m"], ["2 m"]),
    ],
)
def test_where_both_sides_have_a_unit_quantities_are_compared(label, right, wrong):
    assert [
        answer for answer in (*right, *wrong) if verdict(rf"\boxed{{{answer}}}", label)
    ] == right


def test_a_unit_may_follow_the_answer_in_its_sentence():
    assert verdict("The answer is 5000 m.", "5 km") and not verdict(r"\boxed{5} m", "5 km")
