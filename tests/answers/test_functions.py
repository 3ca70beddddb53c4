"""A user's answer function may take the row, and may be batched or async."""

import asyncio
import re
import sys

import pytest

from alft.answers import AnswerReader, batched, group_answers
from alft.errors import InputError

ROWS = [{"place": 0}, {"place": 1}]


def with_row(text, row):
    return text[row["place"]]


async def with_row_first(row, text):
    await asyncio.sleep(0)
    return with_row(text, row)


@batched
def together(texts, rows):
    return list(map(with_row, texts, rows))


@batched
async def together_later(texts, rows):
    return together(texts, rows)


@pytest.mark.parametrize("function", [with_row, with_row_first, together, together_later])
def test_each_form_gets_its_own_row(function):
    traces = AnswerReader(function=function).traces(["ab", "cd"], rows=ROWS)
    assert [trace.key for trace in traces] == ["a", "d"]


def test_async_calls_run_at_once_even_inside_a_running_loop():
    barrier = asyncio.Barrier(3)

    async def waits_for_the_others(text):
        await asyncio.wait_for(barrier.wait(), 30)
        return text

    async def notebook():
        return group_answers(
            "aba".replace("", " ").split(), AnswerReader(function=waits_for_the_others)
        )

    assert asyncio.run(notebook()) == [0, 1, 0]


def test_what_it_returns_is_not_read_again_unless_a_kind_is_named():
    texts = ["1/2", "0.5", "x+1", "1+x", "5 cats", "5 dogs"]
    assert group_answers(texts, AnswerReader(function=str)) == [0, 1, 2, 3, 4, 5]
    assert group_answers(texts[:4], AnswerReader("math", function=str)) == [0, 0, 1, 1]


def test_a_batched_function_that_miscounts_is_named():
    @batched
    def short(texts):
        return texts[1:]

    with pytest.raises(InputError, match="short is batched, so it must return a list of 2"):
        group_answers(["a", "b"], AnswerReader(function=short))


def test_an_empty_result_is_no_answer_and_any_other_value_is_one():
    results = [[], (), {}, b"", float("nan"), " ", 0, False, (1, 2)]
    traces = AnswerReader(function=lambda text: results[int(text)]).traces(list("012345678"))
    assert [trace.answer for trace in traces] == [None] * 6 + ["0", "False", "(1, 2)"]


def test_a_batch_of_coroutines_is_awaited():
    later = batched(lambda texts: [asyncio.sleep(0, text) for text in texts])
    assert group_answers(["a", "b", "a"], AnswerReader(function=later)) == [0, 1, 0]


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (re.compile("a").search, "search returned <re.Match"),
        (lambda text: [re.match("a", text)], "returned .<re.Match"),
        (lambda text: (c for c in text), "returned <generator"),
        (lambda text: text.strip, "returned <built-in method"),
        (lambda text: sys.exit(0), r"called sys.exit\(0\)"),
    ],
)
def test_what_can_be_no_answer_is_refused(function, message):
    with pytest.raises(InputError, match=message):
        group_answers(["a"], AnswerReader(function=function))
