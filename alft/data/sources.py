"""Find the training and held-out examples, and keep the two apart."""

import random
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from alft.data import sums
from alft.data.examples import KNOWN_NAMES, Example, to_examples
from alft.data.files import SUFFIXES, Row, plain_name, read_rows
from alft.data.settings import DataSettings
from alft.errors import InputError, notice

HELD_OUT_SPLITS = ("test", "validation", "valid", "val", "dev")


@dataclass
class Splits:
    train: list[Example]
    held_out: list[Example]
    record: dict[str, Any] = field(default_factory=dict)
    """What was done to the data, for the run's summary."""


def load_splits(settings: DataSettings, training: bool = True) -> Splits:
    """Without `training`, data that has only one part is all held out."""
    train, held_out = _find(settings)
    if settings.train_on_held_out:
        held_out = held_out or train
        notice("data.train_on_held_out: training on the very prompts that are evaluated.")
        return Splits(held_out, held_out, {"train_on_held_out": True, "overlap": len(held_out)})
    if not (train and held_out):
        only = train or held_out
        if not training:
            return Splits([], only)
        if settings.held_out_fraction is None or not train:
            raise InputError(
                f"{settings.path or settings.hub_id} has only test prompts. To train on them, as "
                "test-time RL does, set data.train_on_held_out=true."
            )
        train, held_out = _split(only, settings.held_out_fraction)

    taken = {example.identity for example in held_out}
    apart = [example for example in train if example.identity not in taken]
    if overlap := len(train) - len(apart):
        notice(f"{overlap} training prompts are also held out, so training leaves them out.")
    return Splits(apart, held_out, {"train_on_held_out": False, "overlap": overlap})


def _find(settings: DataSettings) -> tuple[list[Example], list[Example]]:
    train: list[Example] = []
    held_out: list[Example] = []
    if settings.path is not None:
        train, held_out = _local(Path(settings.path).expanduser(), settings)
    elif settings.hub_id is not None:
        train, held_out = _hub(settings.hub_id, settings.hub_config, settings)
        if settings.held_out_hub_id and not settings.held_out_path:
            _, held_out = _hub(settings.held_out_hub_id, None, settings)
    elif settings.name == "demo":
        train, held_out = sums.examples()
    else:
        raise InputError(f"data={settings.name} needs data.path=FILE_OR_FOLDER or data.hub_id=ID.")
    if settings.held_out_path is not None:
        whole, test = _local(Path(settings.held_out_path).expanduser(), settings)
        held_out = test or whole
    return train, held_out


def _split(examples: list[Example], fraction: float) -> tuple[list[Example], list[Example]]:
    """The same split for every seed, so that runs can be compared. Repeats stay together."""
    identities = sorted({example.identity for example in examples})
    count = max(1, round(fraction * len(identities))) if fraction else 0
    chosen = set(random.Random(0).sample(identities, count))
    if chosen:
        notice(
            f"The data has no test part, so {count} of its {len(identities)} prompts are held out."
        )
    return (
        [example for example in examples if example.identity not in chosen],
        [example for example in examples if example.identity in chosen],
    )


def _local(path: Path, settings: DataSettings) -> tuple[list[Example], list[Example]]:
    if (path / "dataset_dict.json").exists() or (path / "state.json").exists():
        from datasets import load_from_disk

        saved = load_from_disk(str(path))
        return _from_datasets(
            str(path), saved if isinstance(saved, dict) else {"train": saved}, settings
        )
    train, held_out = _files_by_split(path, settings.hub_config) if path.is_dir() else ([path], [])
    named = (settings.prompt_column, settings.label_column)
    known = KNOWN_NAMES | {plain_name(name) for name in named if name}

    def read(files: list[Path]) -> list[Example]:
        rows = [row for file in files for row in read_rows(file, known, settings.encoding)]
        return _examples(rows, settings)

    return read(train), read(held_out)


def _files_by_split(folder: Path, config: str | None) -> tuple[list[Path], list[Path]]:
    """Such as train.jsonl, main/test-00000-of-00001.parquet or train/algebra/1.json."""
    roots = [folder / name for name in (config, "data") if name and (folder / name).is_dir()]
    for root in (*roots, folder):
        words = {
            path: re.split(r"[\W_]+", path.relative_to(root).as_posix().lower())
            for path in sorted(root.rglob("*"))
            if path.suffix.lower() in SUFFIXES
            and "/." not in f"/{path.relative_to(root).as_posix()}"
        }
        if words:
            break
    splits = {s: [path for path in words if s in words[path]] for s in ("train", *HELD_OUT_SPLITS)}
    train = splits["train"]
    held_out = next((splits[name] for name in HELD_OUT_SPLITS if splits[name]), [])
    if not train and not held_out:
        if len(words) == 1:
            return list(words), []
        found = ", ".join(path.name for path in list(words)[:5]) or "no data files"
        raise InputError(
            f"{folder} has no file named train or test; it has {found}. Name one file."
        )
    for files in (train, held_out):
        if len({path.suffix for path in files}) > 1:
            names = ", ".join(path.name for path in files[:5])
            raise InputError(f"{folder} has one split in several formats ({names}). Keep one.")
    if unused := [path.name for path in words if path not in {*train, *held_out}]:
        notice(f"{folder}: not reading {', '.join(unused[:5])}{', …' * (len(unused) > 5)}.")
    return train, held_out


def _hub(
    name: str, config: str | None, settings: DataSettings
) -> tuple[list[Example], list[Example]]:
    import datasets

    try:
        loaded = datasets.load_dataset(name, config)
    except Exception as error:  # A failed download comes as many types, from three libraries.
        raise InputError(
            f"Could not load {name} from the Hugging Face Hub: {error}. With a local copy, set "
            "data.path=FILE_OR_FOLDER."
        ) from error
    return _from_datasets(name, loaded, settings)


def _from_datasets(
    name: str, splits: Any, settings: DataSettings
) -> tuple[list[Example], list[Example]]:
    def read(*names: str) -> list[Example]:
        split = next((split for split in names if split in splits), None)
        records = enumerate(splits[split].to_list() if split else [], 1)
        return _examples([Row(f"{name}, {split} row {n}", row) for n, row in records], settings)

    train, held_out = read("train"), read(*HELD_OUT_SPLITS)
    if not train and not held_out:
        raise InputError(f"{name} has no rows in a train or test split; it has {list(splits)}.")
    return train, held_out


def _examples(rows: list[Row], settings: DataSettings) -> list[Example]:
    columns = settings.prompt_column, settings.label_column, settings.keep_columns
    return to_examples(rows, *columns) if rows else []
