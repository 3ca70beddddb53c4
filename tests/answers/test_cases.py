"""Model-labelled pairs of completions. A row says whether their answers are the `same`, or that its
one completion has `no_answer`. cases.jsonl is the project's own.
"""

import json
from pathlib import Path

import pytest

from alft.answers import AnswerReader, group_answers


def misread(path):
    wrong = []
    for case in map(json.loads, path.read_text("utf-8").splitlines()):
        texts = [case[name] for name in "ab" if name in case]
        expected = [-1] if case.get("no_answer") else [0, 0 if case["same"] else 1]
        reader = AnswerReader(case.get("reader", "math"))
        if any(group_answers(order, reader) != expected for order in (texts, texts[::-1])):
            wrong.append(case)
    return wrong


def test_the_projects_cases():
    assert misread(Path(__file__).with_name("cases.jsonl")) == []


@pytest.mark.parametrize(
    "name",
    [
        "answer_cases.jsonl",
        "reader_cases.jsonl",
        "reader_cases_2.jsonl",
        "user_files_3/reader_cases.jsonl",
    ],
)
def test_cases_after_faults_of_other_graders(shared, name):
    assert misread(shared / "data" / name) == []
