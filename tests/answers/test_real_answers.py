import json

import pytest

from alft.answers import AnswerReader

READER = AnswerReader()


def rows(shared, name):
    return [json.loads(line) for line in (shared / "data" / name).read_text().splitlines()]


def disagreements(rollouts):
    return [
        (row["gold"], label)
        for row in rollouts
        for text, label in zip(row["completions"], row["labels"], strict=True)
        if (READER.key(READER.read(text)) == READER.label_key(row["gold"])) != label
    ]


def test_agreement_with_the_gsm8k_labels(shared):
    assert disagreements(rows(shared, "rollouts/gsm8k_gpt3_4models.jsonl")) == []


def test_math_labels_differ_only_where_their_grader_rejected_a_right_answer(shared):
    # These completions end in \boxed{4:30 \text{ p.m.}} and \boxed{10000}.
    found = disagreements(rows(shared, "rollouts/math_qwen25math_k8.jsonl"))
    assert found == [(r"\text{4:30 p.m.}", False)] * 8 + [("10{,}000", False)]


@pytest.mark.slow
def test_every_math_answer_has_a_key(shared):
    answers = {row["answer"] for row in rows(shared, "math/gold_answers.jsonl")}
    assert [answer for answer in answers if READER.label_key(answer) is None] == []


@pytest.mark.long
def test_a_math_answer_is_the_same_after_a_phrase_as_in_a_box(shared):
    answers = sorted({row["answer"] for row in rows(shared, "math/gold_answers.jsonl")})
    stated = (READER.trace(f"The answer is {answer}") for answer in answers)
    misread = [a for a, trace in zip(answers, stated, strict=True) if trace.key != READER.key(a)]
    assert misread == []
