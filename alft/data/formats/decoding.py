"""The text of a file, which may be compressed."""

import bz2
import gzip
import io
import json
import lzma
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from alft.errors import InputError

ANY_MIB, MOST_RATIO = 256, 200
"""A compressed file may unpack to so many MiB, or else to so many times its size."""


def _open_zstandard(path: Path) -> Any:
    import pyarrow

    return pyarrow.input_stream(path, compression="zstd")


COMPRESSED: dict[str, Callable[[Path], Any]] = {
    ".gz": gzip.open,
    ".bz2": bz2.open,
    ".xz": lzma.open,
    ".zst": _open_zstandard,
}


def read_bytes(path: Path) -> bytes:
    """The file's content, unpacked if its name says that it is compressed."""
    opener, packed = COMPRESSED.get(path.suffix.lower()), path.stat().st_size
    if opener is None:
        return path.read_bytes()
    unpacked = io.BytesIO()
    try:
        with opener(path) as stream:
            while chunk := stream.read(1 << 20):
                unpacked.write(chunk)
                require_bounded(path, packed, unpacked.tell())
    except (OSError, EOFError, lzma.LZMAError, zlib.error) as error:
        raise InputError(f"{path} is compressed, and is cut short or damaged: {error}.") from error
    return unpacked.getvalue()


def require_bounded(path: Path, packed: int, unpacked: int) -> None:
    if unpacked > max(ANY_MIB << 20, MOST_RATIO * packed):
        raise InputError(
            f"{path} unpacks to over {ANY_MIB} MiB and over {MOST_RATIO} times its size, which is "
            "the limit for a compressed file. If it is sound, save it without compression."
        )


def read_text(path: Path, encoding: str | None = None) -> str:
    """The file's text, with plain newlines. A byte-order mark outranks `encoding`."""
    raw = read_bytes(path)
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is an archive or a workbook. Unpack it, or save it as CSV.")
    unicode = json.detect_encoding(raw)
    if not encoding or unicode in ("utf-8-sig", "utf-16", "utf-32"):
        encoding = unicode
    try:
        text = raw.decode(encoding)
    except LookupError as error:
        raise InputError(f"Unknown data.encoding {encoding!r}. Examples: cp1252, gbk.") from error
    except UnicodeDecodeError as error:
        line = raw[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(
            f"{path}, line {line}: this is not valid {encoding.upper().removesuffix('-SIG')}. Save "
            "the file as UTF-8, or name its encoding with data.encoding, such as cp1252 or gbk."
        ) from error
    text = re.sub(r"\r+\n|\r", "\n", text).removesuffix("\x1a")  # The end of a file in DOS.
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{path}, line {line}: a NUL byte, so the file is damaged or not text.")
    return text
