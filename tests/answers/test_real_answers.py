import json

from alft.answers import AnswerReader, extract_answer, group_answers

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


def test_answer_cases_in_both_orders(shared):
    for case in rows(shared, "answer_cases.jsonl"):
        if case.get("no_answer"):
            assert extract_answer(case["a"]) is None, case
        else:
            for pair in ([case["a"], case["b"]], [case["b"], case["a"]]):
                assert group_answers(pair) == [0, 0 if case["same"] else 1], case


def test_agreement_with_the_gsm8k_labels(shared):
    assert disagreements(rows(shared, "rollouts/gsm8k_gpt3_4models.jsonl")) == []


def test_math_labels_differ_only_where_their_grader_rejected_a_right_answer(shared):
    # These completions end in \boxed{4:30 \text{ p.m.}} and \boxed{10000}.
    found = disagreements(rows(shared, "rollouts/math_qwen25math_k8.jsonl"))
    assert found == [(r"\text{4:30 p.m.}", False)] * 8 + [("10{,}000", False)]


def test_every_math_answer_has_a_key(shared):
    answers = {row["answer"] for row in rows(shared, "math/gold_answers.jsonl")}
    assert [answer for answer in answers if READER.label_key(answer) is None] == []
