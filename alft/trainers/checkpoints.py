"""Checkpoint folders that are visible only when complete, and can prove it."""

import os
import re
import shutil
import zlib
from collections.abc import Collection
from pathlib import Path

from alft import storage
from alft.errors import InputError, TrainingFailed, warn

MANIFEST = "manifest.json"
FORMAT_VERSION = 1
STAGING = ".saving"


def step_of(checkpoint: Path) -> int:
    return int(checkpoint.name.removeprefix("checkpoint-"))


def in_order(run: Path) -> list[Path]:
    found = (
        path for path in run.glob("checkpoint-*") if re.fullmatch(r"checkpoint-\d+", path.name)
    )
    return sorted(found, key=step_of)


def publish(draft: Path, destination: Path) -> None:
    """List the draft's files with their checksums, put them on disk, and give it its name."""
    files = {}
    for path in sorted(path for path in draft.rglob("*") if path.is_file()):
        files[path.relative_to(draft).as_posix()] = _fingerprint(path)
        with path.open("rb+") as file:
            os.fsync(file.fileno())
    storage.write_json(draft / MANIFEST, {"files": files}, FORMAT_VERSION)
    if destination.exists():
        discard(destination)
    draft.rename(destination)


def discard(folder: Path) -> None:
    """Out of sight first, so that a kill cannot leave half a checkpoint under its name."""
    trash = folder.with_name(".discarded")
    shutil.rmtree(trash, ignore_errors=True)
    shutil.rmtree(folder.rename(trash))


def rotate(run: Path, limit: int | None, protected: Collection[Path]) -> None:
    for checkpoint in in_order(run)[: -limit if limit else 0]:
        if checkpoint not in protected:
            discard(checkpoint)


def damage(checkpoint: Path) -> str | None:
    """What is wrong with a checkpoint, or None if it is as it was saved."""
    try:
        files = storage.read_json(checkpoint / MANIFEST, FORMAT_VERSION)["files"]
    except storage.NewerFormat:
        raise
    except (OSError, InputError):
        return f"{MANIFEST} is missing or unreadable"
    for name, fingerprint in files.items():
        if not (checkpoint / name).is_file():
            return f"{name} is missing"
        if _fingerprint(checkpoint / name) != fingerprint:
            return f"{name} is truncated or changed"
    return None


def last_complete(run: Path) -> Path | None:
    """The newest sound checkpoint. Damaged ones after it are renamed, and never deleted."""
    for checkpoint in reversed(in_order(run)):
        fault = damage(checkpoint)
        if fault is None:
            return checkpoint
        warn(f"Skipping {checkpoint}: {fault}. It is now {set_aside(checkpoint, 'damaged').name}.")
    return None


def set_aside(checkpoint: Path, why: str) -> Path:
    aside = checkpoint.with_name(f"{why}-{checkpoint.name}")
    while aside.exists():
        aside = aside.with_name(f"{aside.name}-again")
    return checkpoint.rename(aside)


def require_resumable(checkpoint: Path) -> None:
    # Whichever library saves the optimiser, Transformers saves the random state along with it.
    if not any(checkpoint.glob("rng_state*.pth")):
        raise InputError(f"Cannot resume from {checkpoint}: it was saved with save_only_model.")


def require_every_process(draft: Path, processes: int) -> None:
    if (found := len(list(draft.glob("rng_state*.pth")))) < processes:
        raise TrainingFailed(
            f"only {found} of {processes} processes' files are there. All nodes must share the "
            "run's folder"
        )


def _fingerprint(path: Path) -> dict[str, int]:
    checksum = 0
    with path.open("rb") as file:
        while block := file.read(1 << 24):
            checksum = zlib.crc32(block, checksum)
    return {"bytes": path.stat().st_size, "crc32": checksum}
