"""Files that appear whole or not at all, and the versions that they carry."""

import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from platformdirs import user_cache_path

from alft.errors import InputError, reason


class NewerFormat(InputError):
    """A sound file from a later alft. It must not be taken for a damaged one."""


def cache_folder() -> Path:
    """Where solved tables and the demo's model are kept. Anything in it can be made again."""
    return Path(os.environ.get("ALFT_CACHE") or user_cache_path("alft"))


def write_text(path: Path, text: str) -> None:
    """Replace `path` in one step, so that no reader or crash sees half of it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        # Model text can hold lone surrogates, which UTF-8 cannot.
        with draft.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:  # That of a full disk names no file, and others name the draft.
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def claimed(path: Path) -> Iterator[None]:
    """Reserve a new name while the block works out what to write there."""
    path.parent.mkdir(parents=True, exist_ok=True)
    lock = FileLock(path.parent / f".{path.name}.lock")
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(
            f"Another command is about to write {path}. Choose another name."
        ) from None
    try:
        if path.exists():
            raise InputError(f"{path} exists already. Choose another name.")
        yield
    finally:
        with suppress(OSError):
            Path(lock.lock_file).unlink()
        lock.release()


def write_json(path: Path, content: dict[str, Any], version: int) -> None:
    write_text(path, json.dumps({"format_version": version, **content}, indent=1) + "\n")


def read_json(path: Path, version: int) -> dict[str, Any]:
    """Read what `write_json` wrote, in any format up to `version`."""
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged: {reason(error)}.") from error
    require_version(path, content, version)
    return dict(content)


def require_version(path: Path, content: object, version: int) -> None:
    found = content.get("format_version") if isinstance(content, dict) else None
    if not isinstance(found, int):
        raise InputError(f"{path} has no format_version, so alft did not write it.")
    if found > version:
        raise NewerFormat(
            f"{path} has format version {found}, and this alft reads up to {version}. Upgrade alft."
        )
