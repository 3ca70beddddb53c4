"""A new spelling of an old answer would be free reward under the diversity game."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from alft.answers import AnswerReader, group_answers

SCRIPTS = [
    str.maketrans("0123456789", "".join(map(chr, range(ord(zero), ord(zero) + 10))))
    for zero in "0０٠०๐𝟎"
]
NUMERALS = ["{n}", "{n}.0", "0{n}", "+{n}", "{n:,}", r"\frac{{{n}}}{{1}}", "{n}e0", "{n}\u200b"]
UNITS = ["", r"\text{ cm}", r"\,\mathrm{kJ/mol}", r"\%", r"^\circ", " apples", r"\,\Omega"]
CLOTHES = [
    *(rf"\{font}{{@}}" for font in ("text", "mathbf", "textit", "underline", "boxed", "mathtt")),
    *(rf"\{size} @" for size in ("large", "Huge", "bf", "displaystyle", "color{red}")),
    *(rf"@\{end}" for end in ("checkmark", "quad", "hspace{2pt}", "phantom{0}", ",", "!")),
    r"\textcolor{blue}{@}", r"\text{Answer: }@", "{@}", "$@$", "@.", " @ ", "@ ✅", r"\approx @",
]  # fmt: skip
FRAMES = [r"So \boxed{@}.", r"<answer>\boxed{@}</answer>", r"The answer is $\fbox{@}$"]

outfits = st.tuples(
    st.sampled_from(NUMERALS),
    st.sampled_from(SCRIPTS),
    st.sampled_from(UNITS),
    st.lists(st.sampled_from(CLOTHES), max_size=6),
    st.sampled_from(FRAMES),
)


def dressed(number, outfit):
    numeral, script, unit, clothes, frame = outfit
    text = numeral.format(n=number).translate(script) + unit
    for layer in (*clothes, frame):
        text = layer.replace("@", text)
    return text


@settings(max_examples=300)
@given(st.integers(1, 10**7), outfits, outfits)
def test_a_number_keeps_its_key_however_it_is_dressed(number, one, other):
    if one[2] and other[2]:  # Two different units make two answers.
        other = (*other[:2], one[2], *other[3:])
    texts = [
        f"#### {number}",
        dressed(number, one),
        dressed(number, other),
        dressed(number + 1, one),
    ]
    assert group_answers(texts) == [0, 0, 0, 1]


@given(st.integers(2, 999), st.text("bcdfgkmnptvz", min_size=4, max_size=7))
def test_an_unknown_word_counts_and_is_reported(number, word):
    for frame in (rf"\boxed{{{number}\text{{ x{word}}}}}", f"The answer is {number} x{word}."):
        trace = AnswerReader().trace(frame)
        assert trace.as_text and trace.key not in (None, str(number))


@pytest.mark.parametrize(
    ("kind", "text", "as_text"),
    [
        ("math", r"\boxed{\sqrt2}", False),
        ("math", r"\boxed{\text{Monday}}", False),
        ("math", "The answer is 5 km north.", False),
        ("math", "The answer is March 4.", False),
        ("math", r"\boxed{42\heartsuit}", True),
        ("math", r"\boxed{42\text{ north north}}", True),
        ("math", rf"\boxed{{{'1' * 2000}}}", True),
        ("choice", "Answer: B", False),
        ("choice", "Answer: A or B", True),
    ],
    ids=lambda value: str(value)[:30],
)
def test_parsed_only_counts_text_as_no_answer(kind, text, as_text):
    lenient, strict = AnswerReader(kind), AnswerReader(kind, parsed_only=True)
    assert lenient.trace(text).key is not None
    assert lenient.trace(text).as_text == strict.trace(text).as_text == as_text
    assert group_answers([text], strict) == [-1 if as_text else 0]


def test_a_label_that_is_text_still_counts_against_accuracy():
    assert AnswerReader(parsed_only=True).label_key("Evelyn") == AnswerReader().key("Evelyn")
