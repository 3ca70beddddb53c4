"""Which files of a folder belong to which split, and which of them are copies of one another."""

import re
from collections.abc import Sequence
from pathlib import Path

from alft.data.examples import Label, Sheet
from alft.data.formats.files import SUFFIXES, format_of
from alft.errors import InputError, notice

HELD_OUT_SPLITS = ("test", "validation", "valid", "val", "dev")
_SHARD = re.compile(r"[-_.]?\d+(?:-of-\d+(?:-[0-9a-f]+)?)?(?=\.)")
_USUAL = ("main", "default")


def files_by_split(
    folder: Path, config: str | None, named: Sequence[str] = ()
) -> dict[str, list[Path]]:
    """Such as train.jsonl, main/test-00000-of-00001.parquet or train/algebra/1.json.

    `named` are further names of splits.
    """
    roots = [folder / name for name in (config, "data") if name and (folder / name).is_dir()]
    for root in (*roots, folder):
        words = {
            path: _words(path.relative_to(root).as_posix())
            for path in sorted(root.rglob("*"))
            if format_of(path) in SUFFIXES and "/." not in f"/{path.relative_to(root).as_posix()}"
        }
        if words:
            break
    names = "train", *HELD_OUT_SPLITS, *named
    splits = {name: [path for path in words if _words(name) in words[path]] for name in names}
    if not any(splits.values()):
        if len(words) == 1:
            return {"train": list(words)}
        found = ", ".join(path.name for path in list(words)[:5]) or "no data files"
        raise InputError(
            f"{folder} has no file named train or test; it has {found}. Name one file."
        )
    used = {path for files in splits.values() for path in files}
    if unused := [path.name for path in words if path not in used]:
        notice(f"{folder}: not reading {', '.join(unused[:5])}{', …' * (len(unused) > 5)}.")
    return {split: files for split, files in splits.items() if files}


def _words(name: str) -> str:
    """With a space on both sides of each, so that only whole words match."""
    return re.sub(r"[\W_]+", " ", f" {name.lower()} ")


def shards(files: Sequence[Path]) -> list[list[Path]]:
    """The files in sets whose names differ only in a number at their end."""
    sets: dict[Path, list[Path]] = {}
    for path in files:
        sets.setdefault(path.with_name("_" + _SHARD.sub("", path.name)), []).append(path)
    return list(sets.values())


def without_copies(sheets: Sequence[Sheet]) -> list[Sheet]:
    """Subjects add up. Another format or wording of the same solutions does not."""
    kept: list[Sheet] = []
    seen: dict[str, Sheet] = {}
    labelled: set[tuple[str, Label]] = set()
    for sheet in sorted(sheets, key=_precedence) if len(sheets) > 1 else ():
        pairs = {(example.identity, example.answer) for example in sheet.examples}
        again = [seen[identity] for identity, _ in pairs if identity in seen]
        if pairs <= labelled:
            notice(f"Not reading {sheet.name}, which repeats {again[0].name}.")
            continue
        twins = [other for other in kept if _stem(other) == _stem(sheet)]
        if twins or 2 * len(again) > len(pairs):
            raise InputError(
                f"{(twins or again)[0].name} and {sheet.name} look like two versions of the same "
                "data, and differ. Choose a folder with data.hub_config, or name files with "
                "data.path and data.held_out_path."
            )
        kept.append(sheet)
        seen |= {identity: sheet for identity, _ in pairs}
        labelled |= pairs
    return [sheet for sheet in sheets if len(sheets) == 1 or any(sheet is k for k in kept)]


def _precedence(sheet: Sheet) -> tuple[int, bool]:
    return -len(sheet.examples), Path(sheet.name).parent.name not in _USUAL


def _stem(sheet: Sheet) -> Path:
    path = Path(sheet.name)
    return path.with_name(path.name.lower().rpartition(format_of(path))[0] or path.name)
