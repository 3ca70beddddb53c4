"""The layouts of public data sets, each with the question and label that it holds."""

import json

import numpy as np
import pandas
import pytest

from alft.configs.data_settings import DataSettings, Source
from alft.data.columns.reading import SheetReader
from alft.data.formats.files import Row
from alft.data.sources import load_splits
from alft.errors import AlftWarning, InputError


def sheet(*records, reader=None, **settings):
    rows = [Row(f"line {n}", record) for n, record in enumerate(records, 1)]
    return (reader or SheetReader(Source(**settings))).read("file", rows)


def read(*records, **settings):
    return [(example.question, example.answer) for example in sheet(*records, **settings).examples]


def labels(*cells, **settings):
    return [a for _, a in read(*({"question": "Q", "answer": c} for c in cells), **settings)]


def user(text):
    return {"role": "user", "content": text}


def assistant(text):
    return {"role": "assistant", "content": text}


LISTED = "Q\nA. red\nB. blue\nC. grey"
COLOURS = ["red", "blue", "grey"]
ARC = {"text": COLOURS, "label": ["A", "B", "C"]}
LAYOUTS = {
    "verl": ({"prompt": [user("Q")], "reward_model": {"ground_truth": "7"}}, [user("Q")], "7"),
    "verl, deeper": (
        {"prompt": "Q", "reward_model": {"ground_truth": {"target": ["7"], "numbers": [3, 4]}}},
        "Q",
        "7",
    ),
    "verl, as text": ({"prompt": "Q", "reward_model": {"ground_truth": '["7"]'}}, "Q", "7"),
    "verl, with a solution": (
        {"prompt": "Q", "reward_model": {"ground_truth": "7"}, "extra_info": {"answer": "So."}},
        "Q",
        "7",
    ),
    "flattened": ({"prompt": "Q", "reward_model.ground_truth": "7"}, "Q", "7"),
    "metadata": ({"prompt": "Q", "meta": {"id": 3, "answer": "7"}, "response": "8"}, "Q", "7"),
    "SVAMP": ({"Body": "B.", "Question": "Q", "Equation": "3+4", "Answer": 7}, "B.\n\nQ", "7"),
    "SQuAD": (
        {"context": "C.", "question": "Q", "answers": {"text": ["x", "x"], "answer_start": [1, 1]}},
        "C.\n\nQ",
        "x",
    ),
    "TriviaQA": (
        {"question": "Q", "answer": {"aliases": ["y", "z"], "value": "x"}},
        "Q",
        (("x", "y", "z"),),
    ),
    "MuSiQue": ({"question": "Q", "answer": "x", "answer_aliases": ["y"]}, "Q", (("x", "y"),)),
    "a passage that is there already": (
        {"prompt": [user("A long passage. Q")], "context": "A long passage."},
        [user("A long passage. Q")],
        None,
    ),
    "Alpaca": ({"instruction": "Add.", "input": "3, 4", "output": "7"}, "Add.\n\n3, 4", "7"),
    "Alpaca, no input": ({"instruction": "Add.", "input": "", "output": "7"}, "Add.", "7"),
    "OlympiadBench": (
        {"question": "Q", "context": None, "solution": ["One.", "Two."], "final_answer": ["7"]},
        "Q",
        "7",
    ),
    "solutions": ({"problem": "Q", "solutions": [r"So \boxed{7}", r"Or \boxed{7}"]}, "Q", "7"),
    "NuminaMath": (
        {
            "problem": "Q",
            "solution": r"\boxed{7}",
            "messages": [user("Q"), assistant(r"\boxed{7}")],
        },
        "Q",
        "7",
    ),
    "ShareGPT": (
        {"conversations": [{"from": "human", "value": "Q"}, {"from": "gpt", "value": "Paris"}]},
        [user("Q")],
        "Paris",
    ),
    "a reply": ({"messages": [user("Q"), assistant(r"So \boxed{7}.")]}, [user("Q")], "7"),
    "a started turn": (
        {"prompt": [user("Q"), assistant(r"It is \boxed{")], "answer": 7},
        [user("Q"), assistant(r"It is \boxed{")],
        "7",
    ),
    "TRL's completion": ({"prompt": [user("Q")], "completion": [assistant("7")]}, [user("Q")], "7"),
    "parts": ({"messages": [user([{"type": "text", "text": "Q"}])]}, [user("Q")], None),
    "camel case": ({"Question": "Q", "finalAnswer": "7"}, "Q", "7"),
    "an empty column": ({"prompt": None, "problem": "Q", "answer": "", "label": "7"}, "Q", "7"),
    "a verdict": ({"question": "Q", "correct": True}, "Q", None),
    "samples": ({"prompt": "Q", "completions": ["1", "2"], "answers": ["1", "2"]}, "Q", None),
    "an interval": ({"question": "Q", "answer": "[0, 1]"}, "Q", "[0, 1]"),
    "MMLU": ({"question": "Q", "choices": COLOURS, "answer": 0}, LISTED, "A"),
    "MMLU-Pro": (
        {"question": "Q", "options": COLOURS, "answer": "B", "answer_index": 1},
        LISTED,
        "B",
    ),
    "ARC": ({"question": "Q", "choices": ARC, "answerKey": "B"}, LISTED, "B"),
    "ARC, numbered": (
        {"question": "Q", "choices": ARC | {"label": ["1", "2", "3"]}, "answerKey": "2"},
        LISTED,
        "B",
    ),
    "ARC, as first published": (
        {
            "question": {
                "stem": "Q",
                "choices": [{"text": t, "label": k} for t, k in zip(COLOURS, "ABC", strict=True)],
            },
            "answerKey": "B",
        },
        LISTED,
        "B",
    ),
    "AQuA": (
        {"question": "Q", "options": ["A)red", "B)blue", "C)grey"], "correct": "B"},
        LISTED,
        "B",
    ),
    "MathQA": (
        {"Problem": "Q", "options": "a ) red , b ) blue , c ) grey", "correct": "b"},
        LISTED,
        "B",
    ),
    "BIG-bench": ({"input": "Q", "target_scores": {"red": 0, "blue": 1, "grey": 0}}, LISTED, "B"),
    "a score for each": ({"question": "Q", "choices": COLOURS, "label": [0, 1, 0]}, LISTED, "B"),
    "several right": ({"question": "Q", "choices": COLOURS, "label": "CA"}, LISTED, "A, C"),
    "one string": (
        {"question": "Q", "options": "A. vitamin C B. E. coli", "answer": "B"},
        "Q\nA. vitamin C\nB. E. coli",
        "B",
    ),
    "a line each": (
        {"question": "Q", "options": "A) a or B) b\nB) none\n", "answer": "B"},
        "Q\nA. a or B) b\nB. none",
        "B",
    ),
    "MedQA": (
        {"question": "Q", "options": dict(zip("ABC", COLOURS, strict=True)), "answer": "Blue"},
        LISTED,
        "B",
    ),
    "C-Eval": (
        {"question": "Q", "A": "red", "B": "blue", "C": "grey", "answer": "(b)"},
        LISTED,
        "B",
    ),
    "WinoGrande": (
        {"question": "Q", "option1": "red", "option2": "blue", "answer": "1"},
        "Q\nA. red\nB. blue",
        "A",
    ),
    "options that are there already": (
        {"question": "Q (A) red (B) blue", "choices": COLOURS[:2], "answer": "blue"},
        "Q (A) red (B) blue",
        "B",
    ),
    "lower case": ({"question": "Q", "a": "red", "b": "blue", "answer": "B"}, LISTED[:-8], "B"),
    "a reply in a twin": (
        {"problem": "Q", "messages": [user("Q"), assistant("#### 7")]},
        [user("Q")],
        "7",
    ),
    "withheld": ({"question": "Q", "choices": COLOURS, "label": -1}, LISTED, None),
    "terms, not options": ({"question": "Q", "a": 1, "b": 2, "c": 3, "answer": 6}, "Q", "6"),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_layout_is_read_with_no_setting_in_every_format(tmp_path, name):
    record, question, label = LAYOUTS[name]
    frame = pandas.DataFrame([record])
    (tmp_path / "a.jsonl").write_text(json.dumps(record))
    frame.to_csv(tmp_path / "a.csv")
    frame.to_parquet(tmp_path / "a.parquet")
    pandas.read_parquet(tmp_path / "a.parquet").to_csv(tmp_path / "with NumPy's arrays.csv")
    for path in tmp_path.iterdir():
        (example,) = load_splits(DataSettings(name="file", path=str(path)), False).held_out
        assert (example.question, example.answer) == (question, label), path.name


def test_twin_columns_fill_each_others_gaps_but_a_rival_does_not():
    both = {"question": "Q", "problem": " Q", "answer": "1", "label": "1", "target": "no"}
    other = {"problem": "R", "label": "2", "target": "no"}
    assert read(both, other, {"question": "S", "target": "no"}) == [
        ("Q", "1"),
        ("R", "2"),
        ("S", None),
    ]


def test_nested_fields_can_be_named():
    record = {"task": {"asks": ["Q", "R"]}, "info": '{"value": 1.50}'}
    assert read(record, prompt_column="task.asks.-1", label_column="info.value") == [("R", "1.50")]


def test_a_template_joins_columns_and_leaves_latex_alone():
    record = {"a": "P {b}", "b": {"c": 2}, "context": "Unasked.", "answer": "7"}
    found = sheet(record, question=r"{a}\n{b.c} \frac{a}{b} \boxed{answer} {{a}} {1}")
    assert found.examples[0].question == "P {b}\n2 \\frac{a}{b} \\boxed{answer} {a} {1}"
    assert found.left == ["context"]
    choice = {"q": "Q", "choices": COLOURS, "answer": "grey"}
    assert read(choice, question=r"{q}\n{choices}\nPick.") == [(f"{LISTED}\nPick.", "C")]
    assert read(choice, question="{q}") == [(LISTED, "C")]


def test_all_that_is_left_unused_is_named():
    record = {"question": "Q", "hint": "H", "void": None, "info": {"answer": "7", "why": "W"}}
    assert sheet(record).left == ["hint", "info.why"]
    ignoring = sheet(record | {"context": "C"}, ignore_columns=["Context", "info"])
    assert ignoring.left == ["hint", "info", "context"] and ignoring.taken == {
        "prompt": ["question"]
    }


def test_a_paraphrase_gets_the_passage_and_the_options_too():
    record = {"context": "C", "question": "R", "paraphrases": ["Q"], "choices": COLOURS}
    (example,) = sheet(record, reader=SheetReader(Source(), {"paraphrases": list})).examples
    assert example.paraphrases == [f"C\n\n{LISTED}"]


def choices(*answers, options=COLOURS):
    return [{"question": "Q", "choices": options, "answer": answer} for answer in answers]


def test_a_whole_column_says_where_its_options_are_counted_from():
    assert [label for _, label in read(*choices(1, 0))] == ["B", "A"]
    assert [label for _, label in read(*choices(1.0, 3.0, np.nan))] == ["A", "C", None]
    with pytest.raises(InputError, match=r"data\.option_labels=index1"):
        read(*choices(1))
    assert read(*choices(1), option_labels="index1") == [(LISTED, "A")]


def test_a_test_part_counts_its_options_as_the_training_part_does():
    reader = SheetReader(Source())
    read(*choices(1, 3), reader=reader)
    assert read(*choices(1), reader=reader) == [(LISTED, "A")]


@pytest.mark.parametrize("cell", [["A", "C"], ["grey", "red"], [0, 2], [1, 0, 1]], ids=str)
def test_several_options_are_each_right_or_right_together(cell):
    assert read(*choices(cell), label_list="all") == [(LISTED, "A, C")]
    ((_, accepted),) = read(*choices(cell), label_list="any")
    assert sorted(accepted) == [("A",), ("C",)]


def test_an_options_own_text_is_not_several_options():
    assert read(*choices("AB", options=["A", "B", "AB"]))[0][1] == "C"


@pytest.mark.parametrize("names", [list("ABCDEFGHIJKL"), [f"option{n}" for n in range(1, 13)]])
def test_options_may_fill_more_than_ten_columns(names):
    record = {"question": "Q", "x": 1, "answer": "t11"} | {c: f"t{n}" for n, c in enumerate(names)}
    ((question, label),) = read(record)
    assert question.endswith("\nJ. t9\nK. t10\nL. t11") and label == "L"


def test_a_spreadsheets_last_row_of_totals_is_no_prompt(tmp_path):
    (path := tmp_path / "a.csv").write_text("question,answer\nTotal?,x\nSum,1\nQ,2\nTOTAL:,3\n")

    def questions(**settings):
        data = DataSettings(name="file", path=str(path), held_out_fraction=None, **settings)
        return [example.question for example in load_splits(data, False).held_out]

    with pytest.warns(AlftWarning, match="line 5: this looks like a row of totals"):
        assert questions() == ["Total?", "Sum", "Q"]


def test_decimal_commas():
    assert labels("1.234,5", "2,5", "1.000", "7 €") == ["1234.5", "2.5", "1000", "7 €"]
    assert labels("1,234", "2.5", "1.000") == ["1,234", "2.5", "1.000"]
    assert labels("3,5", r"\pi") == ["3,5", r"\pi"]
    assert labels("3,5", "1,234", decimal="comma") == ["3.5", "1.234"]
    assert labels("3,5", decimal="point") == ["3,5"]


def test_several_labels_are_one_answer_or_alternatives_as_the_user_says():
    assert labels(["1", "2"], "['3' '4']", label_list="all") == ["1, 2", "3, 4"]
    assert labels(["1", "2"], label_list="first") == ["1"]
    cells = [["a", "b"], "c"], '[["d", "e"]]', "[1, 2]", "#### 7", []
    assert labels(*cells, label_list="any") == [
        (("a", "b"), ("c",)),
        (("d", "e"),),
        (("1",), ("2",)),
        (("7",),),
        None,
    ]


@pytest.mark.parametrize("cell", ["[dog, cat]", "[“dog”, “cat”]", '["dog", "cat"', '[["a"], "b"'])
def test_a_list_of_right_answers_that_cannot_be_read_is_not_taken_for_one_answer(cell):
    with pytest.raises(InputError, match=r"line 1.*cannot be read as a list"):
        labels(cell, label_list="any")


@pytest.mark.parametrize("cell", ["[0, 1)", r"[\pi, 4]", "dog; cat"])
def test_one_right_answer_may_stand_beside_lists(cell):
    assert labels(cell, ["a", "b"], label_list="any")[0] == ((cell,),)


@pytest.mark.parametrize("cell", ["dog; cat", "dog|cat", "dog, cat", "dog\ncat"])
def test_right_answers_that_are_joined_in_one_text_get_a_warning(cell):
    with pytest.warns(AlftWarning, match=r"line 2: .* is read as one answer"):
        labels("rat", cell, label_list="any")


def test_a_last_turn_is_what_the_user_says():
    chat = [user("Q"), assistant("Well")]
    assert read({"messages": chat}, last_turn="reply") == [(chat[:1], "Well")]
    assert read({"messages": chat}, last_turn="start") == [(chat, None)]


def test_a_solution_that_marks_no_answer_is_not_a_label_in_silence():
    with pytest.warns(AlftWarning, match="prose that marks no answer"):
        read({"question": "Q", "output": "and so on " * 9})


@pytest.mark.parametrize(
    ("records", "settings", "remedy"),
    [
        ([{"question": "Q", "answer": "1", "gold": "2"}], {}, "data.label_column"),
        ([{"question": "Q", "a": {"answer": 1}, "b": {"answer": 2}}], {}, "data.label_column"),
        ([{"question": "Q", "answer": {"x": 1}}], {}, "data.label_column"),
        ([{"question": "Q", "answer": ["1", "2"]}], {}, "data.label_list"),
        ([{"question": "Q", "answer": "3,5"}], {}, "data.decimal"),
        ([{"question": "Q", "answer": a} for a in ("1.234,5", "0.5")], {}, "data.decimal"),
        ([json.loads(r'{"question": "Q", "answer": "\frac{1}{2}"}')], {}, "lost a backslash"),
        (choices(2, options=["1", "2", "3"]), {}, "data.option_labels=text"),
        (choices(0, 3), {}, "none of the 3 options"),
        (choices("B"), {"option_labels": "text"}, "none of the 3 options"),
        (choices("B", options="red or blue"), {}, "data.ignore_columns"),
        (choices("B", options="(A) red (B) blue (D) grey"), {}, "data.ignore_columns"),
        (choices(["A", "C"]), {}, "data.label_list"),
        (choices([1, 0, 1]), {}, "data.label_list"),
        (choices("AD"), {}, "none of the 3 options"),
        ([{"messages": [user("Q"), assistant("Well")]}], {}, "data.last_turn"),
        ([{"prompt": [user("Q"), assistant(r"\boxed{7}")]}], {}, "data.last_turn"),
        ([{"messages": [user([{"type": "image"}])]}], {}, "needs text"),
        ([{"question": "Q", "context": {"title": ["T"]}}], {}, "data.question"),
        (
            [{"system": "S", "messages": [{"role": "system", "content": "T"}, user("Q")]}],
            {},
            "data.ignore_columns",
        ),
        ([{"Body": "B", "q": "Q"}], {"question": "{Bodyy} {q}"}, "Did you mean 'Body'"),
        ([{"question": "Q", "a": {"b": 1}}], {"label_column": "a.c"}, "no column 'a.c'"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_place_and_remedy(records, settings, remedy):
    with pytest.raises(InputError, match=rf"^line \d.*{remedy}"):
        read(*records, **settings)
