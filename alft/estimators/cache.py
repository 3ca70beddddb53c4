"""Solved tables, kept in memory and on disk. A cache that fails only costs a new solve."""

from collections.abc import Callable
from contextlib import suppress
from hashlib import sha256
from pathlib import Path

import numpy as np

from alft import storage
from alft.errors import InputError
from alft.estimators.links import Array

VERSION = 1
"""Raise this whenever a solver would give other numbers for the same key."""

_in_memory: dict[Path, Array] = {}


def cached_table(key: str, solve: Callable[[], Array]) -> Array:
    """Processes that race each solve the table and each write it whole, so they need no lock."""
    path = storage.cache_folder() / f"tables-v{VERSION}" / f"{key}.json"
    if path not in _in_memory:
        table = _read(path)
        if table is None:
            table = solve()
            with suppress(OSError):
                content = {"entries": table.tolist(), "sha256": _checksum(path, table)}
                storage.write_json(path, content, VERSION)
        _in_memory[path] = table
    return _in_memory[path].copy()


def _read(path: Path) -> Array | None:
    try:
        content = storage.read_json(path, VERSION)
        table = np.array(content["entries"], dtype=np.float64)
        return table if content["sha256"] == _checksum(path, table) else None
    except (OSError, InputError, KeyError, TypeError, ValueError):
        return None


def _checksum(path: Path, table: Array) -> str:
    return sha256(f"{path.name}{table.tolist()}".encode()).hexdigest()
