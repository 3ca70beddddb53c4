"""Read the training part and the test part of a file, a folder or a data set on the Hub."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from alft.data.columns.reading import SheetReader
from alft.data.examples import Sheet
from alft.data.formats import folders
from alft.data.formats.files import Row
from alft.errors import InputError, notice


class Parts(NamedTuple):
    train: list[Sheet]
    test: list[Sheet]


def from_path(name: str, reader: SheetReader, only_test: bool = False) -> Parts:
    """With `only_test`, data that has a test part is read no further."""
    path = Path(name).expanduser()
    if (path / "dataset_dict.json").exists() or (path / "state.json").exists():
        from datasets import load_from_disk

        saved = load_from_disk(str(path))
        splits = saved if isinstance(saved, dict) else {"train": saved}
        return _from_datasets(str(path), splits, reader, only_test)
    files = {"train": [path]}
    if path.is_dir():
        named = list(_named_splits(reader).values())
        files = folders.files_by_split(path, reader.source.hub_config, named)
    unread = {split: partial(_sheets, paths, reader) for split, paths in files.items()}
    return _parts(str(path), unread, reader, only_test)


def from_hub(name: str, config: str | None, reader: SheetReader, only_test: bool = False) -> Parts:
    import datasets

    try:
        loaded = datasets.load_dataset(name, config)
    except Exception as error:  # A failed download comes as many types, from three libraries.
        raise InputError(
            f"Could not load {name} from the Hugging Face Hub: {error}. With a local copy, set "
            "data.path=FILE_OR_FOLDER."
        ) from error
    return _from_datasets(name, loaded, reader, only_test)


def _sheets(files: list[Path], reader: SheetReader) -> list[Sheet]:
    sheets = []
    for first, *others in folders.shards(files):
        rows = [row for path in (first, *others) for row in reader.rows(path)]
        sheets.append(
            reader.read(f"{first} and {len(others)} more" if others else str(first), rows)
        )
    return folders.without_copies(sheets)


def _from_datasets(name: str, splits: Any, reader: SheetReader, only_test: bool) -> Parts:
    def read(split: str) -> list[Sheet]:
        records = enumerate(splits[split].to_list(), 1)
        rows = [Row(f"{name}, {split} row {n}", row) for n, row in records]
        return [reader.read(f"{name}, {split}", rows)]

    unread = {split: partial(read, split) for split in splits if len(splits[split])}
    parts = _parts(name, unread, reader, only_test)
    if not any(parts):
        raise InputError(f"{name} has no rows in a train or test split; it has {list(splits)}.")
    return parts


def _parts(
    name: str, unread: Mapping[str, Callable[[], list[Sheet]]], reader: SheetReader, only_test: bool
) -> Parts:
    if (named := _named_splits(reader)) and not Path(name).is_file():
        for role, split in named.items():
            if split not in unread:
                raise InputError(f"data.{role}_split={split}: {name} has only {', '.join(unread)}.")
        others = {split: read for split, read in unread.items() if split not in named.values()}
        unread = others | {role: unread[split] for role, split in named.items()}
    tests = [split for split in folders.HELD_OUT_SPLITS if split in unread]
    train = unread["train"]() if "train" in unread and not (only_test and tests) else []
    if not tests:
        return Parts(train, [])
    chosen, test = tests[0], unread[tests[0]]()
    # Many benchmarks withhold the labels of their test part, and papers report the next one.
    may_withhold = tests[1:] and not _has_labels(test)
    if may_withhold and _has_labels(other := unread[tests[1]]()):
        chosen, test = tests[1], other
    if unused := [split for split in unread if split not in ("train", chosen)]:
        notice(f"{name}: holding out {chosen}, and not using {', '.join(unused)}.")
    return Parts(train, test)


def _named_splits(reader: SheetReader) -> dict[str, str]:
    named = {"train": reader.source.train_split, "test": reader.source.test_split}
    return {role: split for role, split in named.items() if split}


def _has_labels(sheets: list[Sheet]) -> bool:
    return any(example.answer for sheet in sheets for example in sheet.examples)
