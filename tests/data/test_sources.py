import json
import math

import datasets
import pytest

from alft.data.prompting import build_prompts
from alft.data.sources import load_splits
from alft.errors import AlftWarning, InputError
from alft.runs.config.compose import compose
from alft.runs.demo_model import demo_tokenizer

GSM8K = {
    "train": [
        {"question": "Two and 1,232?", "answer": "It is <<2+1232=1234>>1,234.\n#### 1,234"},
        {"question": "Owed?", "answer": "#### -3"},
    ],
    "test": [{"question": "Left?", "answer": "None.\n#### 0"}],
}
MATH = {
    "train": [
        {
            "problem": "Half?",
            "level": "Level 3",
            "type": "Algebra",
            "solution": r"So $\boxed{\frac{1}{2}}$.",
        },
        {
            "problem": "Two?",
            "level": "Level ?",
            "type": "Algebra",
            "solution": r"It is $\boxed 2$.",
        },
        {
            "problem": "None?",
            "level": "Level 1",
            "type": "Geometry",
            "solution": r"We get $\boxed{}$.",
        },
    ],
    "test": [
        {"problem": "Nine?", "level": "Level 2", "type": "Algebra", "solution": r"$\boxed{9}$"}
    ],
}
MATH_500 = {
    "test": [
        {
            "problem": "Pi?",
            "solution": "Plainly.",
            "answer": r"\pi",
            "subject": "Algebra",
            "level": 1,
            "unique_id": "x",
        }
    ]
}
HUB = {
    ("openai/gsm8k", "main"): GSM8K,
    ("DigitalLearningGmbH/MATH-lighteval", "default"): MATH,
    ("HuggingFaceH4/MATH-500", "default"): MATH_500,
    ("HuggingFaceH4/MATH-500", None): MATH_500,
}


def as_datasets(splits):
    return datasets.DatasetDict(
        {name: datasets.Dataset.from_list(rows) for name, rows in splits.items()}
    )


@pytest.fixture
def hub(monkeypatch):
    monkeypatch.setattr(
        datasets, "load_dataset", lambda name, config: as_datasets(HUB[name, config])
    )


def answers(*overrides, training=True):
    splits = load_splits(compose(overrides).data, training)
    return [[example.answer for example in part] for part in (splits.train, splits.held_out)]


def write(path, questions):
    path.write_text(
        "".join(json.dumps({"question": q, "answer": q.strip()}) + "\n" for q in questions)
    )
    return path


def test_the_three_data_sets_as_the_hub_serves_them(hub):
    assert answers("data=gsm8k") == [["1,234", "-3"], ["0"]]
    assert answers("data=math") == [[r"\frac{1}{2}", "2", None], ["9"]]
    assert answers("experiment=math")[1] == [r"\pi"]
    assert answers("data=math500", training=False) == [[], [r"\pi"]]
    with pytest.raises(InputError, match=r"Could not load nobody/nothing.*data\.path"):
        answers("data.hub_id=nobody/nothing")


def test_training_on_test_prompts_must_be_asked_for_and_is_recorded(hub):
    with pytest.raises(InputError, match=r"data\.train_on_held_out=true"):
        answers("data=math500")
    splits = load_splits(compose(["data=math500", "data.train_on_held_out=true"]).data)
    assert splits.train == splits.held_out and splits.record["train_on_held_out"]


def test_training_on_test_prompts_is_not_advised_or_done_in_place_of_the_users_own(hub, tmp_path):
    (path := tmp_path / "a.csv").write_text("question\nQ\nR")
    with pytest.raises(InputError, match=r"data\.held_out_fraction=0\.1\. To train on the held"):
        answers("data=math500", f"data.path={path}")
    with pytest.raises(InputError, match=r"Name the training prompts with data\.path\.$"):
        answers("data=file", f"data.held_out_sets.a={path}")
    with pytest.warns(AlftWarning, match="prompts of the training part are not"):
        answers("data=gsm8k", "data.train_on_held_out=true")


def test_local_copies_in_the_hubs_layout_and_as_saved_by_datasets(tmp_path):
    as_datasets(GSM8K).save_to_disk(tmp_path / "saved")
    for config in ("main", "socratic"):
        for split, rows in as_datasets(GSM8K).items():
            rows.to_parquet(tmp_path / "snapshot" / config / f"{split}-00000-of-00001.parquet")
    for copy in ("saved", "snapshot"):
        assert answers("data=gsm8k", f"data.path={tmp_path / copy}") == [["1,234", "-3"], ["0"]]


@pytest.mark.slow
def test_the_real_gsm8k(shared):
    train, held_out = answers("data=gsm8k", f"data.path={shared / 'data' / 'gsm8k'}")
    assert (len(train), len(held_out), train[0], held_out[0]) == (7473, 1319, "72", "18")
    assert all(answer.replace(",", "").lstrip("-").isdecimal() for answer in train + held_out)


def test_an_overlap_is_reported_and_kept_out_of_training(tmp_path, caplog):
    write(tmp_path / "train.jsonl", ["a", "b ", "c"])
    write(tmp_path / "test.jsonl", ["b", "d"])
    assert answers(f"data.path={tmp_path}") == [["a", "c"], ["b", "d"]]
    assert "1 training prompts are also held out" in caplog.text


def test_one_file_is_split_the_same_way_for_every_seed_with_repeats_together(tmp_path):
    path = write(tmp_path / "all.jsonl", [str(n % 20) for n in range(40)])
    train, held_out = answers(f"data.path={path}")
    assert len(train) + len(held_out) == 40 and held_out and not set(train) & set(held_out)
    assert answers(f"data.path={path}", "seed=5") == [train, held_out]


def test_a_rows_side_does_not_change_when_others_are_added(tmp_path):
    def held_out(rows, *overrides):
        path = write(tmp_path / "all.jsonl", list(map(str, range(rows))))
        return set(answers(f"data.path={path}", *overrides)[1])

    few, many = held_out(200), held_out(2000)
    assert few == {answer for answer in many if int(answer) < 200}
    assert len(many) == pytest.approx(200, abs=3 * math.sqrt(2000 * 0.1 * 0.9))
    assert few < held_out(200, "data.held_out_fraction=0.3")


def test_a_few_shot_prompt_for_a_base_model(hub):
    settings = compose(["data=gsm8k", "data.shots=1", "data.instruction=Think."]).data
    prompts = build_prompts(load_splits(settings), settings, demo_tokenizer(), None)
    shot = "Question: Two and 1,232?\nAnswer: It is 1,234.\nThe answer is \\boxed{1,234}."
    assert list(prompts.train["prompt"]) == [f"Think.\n\n{shot}\n\nQuestion: Owed?\nAnswer:"]
    assert prompts.stop_strings == ["\nQuestion:"]


def test_long_prompts_are_left_out_only_when_asked_and_are_counted(tmp_path, caplog):
    path = write(tmp_path / "all.jsonl", ["a", "b", "c" * 9])
    settings = compose(
        [f"data.path={path}", "data.max_prompt_tokens=5", "data.held_out_fraction=0"]
    ).data
    prompts = build_prompts(load_splits(settings), settings, demo_tokenizer(), None)
    assert (len(prompts.train), prompts.record["train_too_long"]) == (2, 1)
    assert "Leaving out 1 of 3" in caplog.text


def test_splits_can_have_other_names_and_a_missing_one_is_refused(tmp_path):
    for name in ("easy_v2", "hard", "train"):
        (tmp_path / f"{name}.jsonl").write_text(json.dumps({"question": name, "answer": "1"}))

    def load(*names):
        splits = load_splits(compose([f"data.path={tmp_path}", *names]).data)
        return [[example.question for example in part] for part in (splits.train, splits.held_out)]

    assert load("data.train_split=easy_v2", "data.test_split=hard") == [["easy_v2"], ["hard"]]
    assert load("data.test_split=hard") == [["train"], ["hard"]]
    with pytest.raises(InputError, match=r"data\.test_split=had: .* has only train"):
        load("data.test_split=had")


def test_worked_examples_are_shown_as_written_and_are_not_asked(tmp_path):
    rows = [{"question": question, "answer": "2"} for question in ("1+1?", "3-1?")]
    (tmp_path / "rows.jsonl").write_text("\n".join(map(json.dumps, rows)))
    shown = "data.worked_examples=[{question: '1+1?', solution: So 2.}]"
    data = compose([f"data.path={tmp_path}", shown, "data.template='Q: {question}'"]).data
    data.held_out_fraction = None
    prompts = build_prompts(load_splits(data, training=False), data, demo_tokenizer(), None)
    assert list(prompts.held_out["prompt"]) == ["Q: 1+1? So 2.\n\nQ: 3-1?"]
