import pandas
import pytest

from alft.configs.data_settings import DataSettings
from alft.data.sources import load_splits
from alft.errors import InputError


@pytest.fixture
def folder(tmp_path):
    def write(files):
        for name, rows in files.items():
            path = tmp_path / name
            path.parent.mkdir(parents=True, exist_ok=True)
            frame = pandas.DataFrame([{"prompt": q, "answer": a} for q, a in rows.items()])
            is_parquet = path.suffix == ".parquet"
            frame.to_parquet(path) if is_parquet else frame.to_json(path, orient="records")

    def read(files, **settings):
        write(files)
        splits = load_splits(DataSettings(name="file", path=str(tmp_path), **settings))
        return [[(e.question, e.solution) for e in p] for p in (splits.train, splits.held_out)]

    return read


@pytest.mark.parametrize(
    ("main", "socratic"),
    [
        ("main/{}-00000-of-00001.parquet", "a_socratic/{}-00000-of-00001.parquet"),
        ("{}.jsonl", "{}_socratic.jsonl"),
    ],
)
def test_another_wording_of_the_solutions_is_not_read_again(folder, caplog, main, socratic):
    files = {main.format("train"): {"a": "So #### 1"}, main.format("test"): {"b": "So #### 2"}}
    files |= {socratic.format("train"): {"a": "? #### 1"}, socratic.format("test"): {"b": "#### 2"}}
    assert folder(files) == [[("a", "So #### 1")], [("b", "So #### 2")]]
    assert "which repeats" in caplog.text


def test_subjects_and_shards_add_up_but_not_with_their_union(folder):
    files = {"x/train-0.json.gz": {"a": "1"}, "x/train-1.json.gz": {"b": "2"}}
    files |= {"y/train.json": {"c": "3"}, "y/test.json": {"d": "4"}}
    expected = [[("a", "1"), ("b", "2"), ("c", "3")], [("d", "4")]]
    assert folder(files) == expected
    assert folder({"all/train.json": dict(expected[0])}) == expected


@pytest.mark.parametrize(
    "other", [{"v2/train.json": {"a": "2"}}, {"v1/train.parquet": {"another": "1"}}]
)
def test_versions_that_differ_are_refused(folder, other):
    with pytest.raises(InputError, match=r"two versions.*data\.hub_config"):
        folder({"v1/train.json": {"a": "1"}, **other})


def test_ttrls_layout_is_told_what_it_needs(folder):
    names = ("train.json", "test.json", "train.parquet", "test.parquet")
    files = {name: {"a": "1", "b": "2"} for name in names}
    with pytest.raises(InputError, match=r"every one of its training.*train_on_held_out=true"):
        folder(files)
    assert folder(files, train_on_held_out=True) == [[("a", "1"), ("b", "2")]] * 2


def test_a_test_part_that_withholds_its_labels_yields_to_validation(folder, caplog):
    files = {"train.json": {"a": "1"}, "test.json": {"b": ""}, "validation.json": {"c": "3"}}
    assert folder(files)[1] == [("c", "3")]
    assert "holding out validation, and not using test" in caplog.text
