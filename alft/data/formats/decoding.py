"""The text of a file, in whichever encoding and compression it was saved."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from alft.errors import InputError, warn

# UTF-32's marks come first, because one of them begins with one of UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = ("gbk", "big5", "shift_jis", "euc_kr", "cp1251", "cp1252")
COMPRESSED = (".gz", ".bz2", ".xz", ".zst")
ANY_MIB, MOST_RATIO = 256, 200
"""A compressed file may unpack to so many MiB, or else to so many times its size."""


def read_bytes(path: Path) -> bytes:
    """The file's content, unpacked if it is compressed, whatever its name."""
    raw = path.read_bytes()
    openers: dict[bytes, Callable[[io.BytesIO], Any]] = {
        rb"\x1f\x8b": gzip.open,
        rb"BZh\d1AY": bz2.open,
        rb"\xfd7zXZ": lzma.open,
        rb"\x28\xb5\x2f\xfd": _open_zstandard,
    }
    if not (opener := next((o for mark, o in openers.items() if re.match(mark, raw)), None)):
        return raw
    unpacked = io.BytesIO()
    try:
        with opener(io.BytesIO(raw)) as stream:
            while unpacked.tell() <= _limit(len(raw)) and (chunk := stream.read(1 << 20)):
                unpacked.write(chunk)
    except (OSError, EOFError, ValueError, lzma.LZMAError, zlib.error) as error:
        raise InputError(f"{path} is compressed, and is cut short or damaged: {error}.") from error
    require_bounded(path, len(raw), unpacked.tell())
    return unpacked.getvalue()


def require_bounded(path: Path, packed: int, unpacked: int) -> None:
    if unpacked > _limit(packed):
        raise InputError(
            f"{path} unpacks to over {ANY_MIB} MiB and over {MOST_RATIO} times its size, which is "
            "the limit for a compressed file. If it is sound, save it without compression."
        )


def read_text(path: Path, encoding: str | None = None) -> str:
    """The file's text, with no byte-order mark and with every line ending a plain newline."""
    raw = read_bytes(path)
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is an archive or a workbook. Unpack it, or save it as CSV.")
    encoding = encoding or _evident_encoding(raw)
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError as error:
        raise InputError(f"Unknown data.encoding {encoding!r}. Examples: cp1251, gbk.") from error
    except UnicodeDecodeError as error:
        line = raw[: error.start].decode(encoding or "utf-8", "replace").count("\n") + 1
        text = "" if encoding else _as_western_windows(raw)
        if not text:
            raise InputError(
                f"{path}, line {line}: this is not valid {encoding or 'UTF-8'}. Save the file as "
                f"UTF-8, or name its encoding with data.encoding{_previews(raw, error.start)}."
            ) from error
        warn(
            f"{path}, line {line}: not UTF-8, so it is read as Windows-1252, where that character "
            f"is {text[error.start]!r}. If that is wrong, set data.encoding."
        )
    text = re.sub(r"\r+\n|\r", "\n", text).removeprefix("\ufeff").removesuffix("\x1a")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{path}, line {line}: a NUL byte, so the file is damaged or not text.")
    return text


def _limit(packed: int) -> int:
    return max(ANY_MIB << 20, MOST_RATIO * packed)


def _open_zstandard(file: io.BytesIO) -> Any:
    import pyarrow

    return pyarrow.input_stream(file, compression="zstd")


def _evident_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows in the zero bytes beside the ASCII that these formats begin with.
    start = raw[:8]
    if start and not any(start[1::2]) and all(start[::2]):
        return "utf-16-le"
    return "utf-16-be" if start and not any(start[::2]) and all(start[1::2]) else None


def _as_western_windows(raw: bytes) -> str:
    """The text in Windows-1252, or "" where that is unlikely to be what was meant."""
    try:
        text = raw.decode("cp1252")
    except UnicodeDecodeError:
        return ""
    partly_utf8 = not raw.decode("utf-8", "ignore").isascii()
    other_alphabet = re.search(rb"[\xc0-\xff]{4}", raw)
    # Western accents stand alone or inside a word. East Asian characters take two bytes each.
    runs = list(re.finditer(r"[^\0-\x7f]+", text))
    paired = sum(len(run[0]) for run in runs if len(run[0]) > 1 and not _is_in_a_word(run))
    east_asian = 2 * paired > sum(len(run[0]) for run in runs)
    return "" if partly_utf8 or other_alphabet or east_asian else text


def _is_in_a_word(run: re.Match[str]) -> bool:
    before, after = run.string[run.start() - 1 : run.start()], run.string[run.end() : run.end() + 1]
    return len(run[0]) <= 3 and run[0].isalpha() and (before.islower() or after.islower())


def _previews(raw: bytes, position: int) -> str:
    """The text at `position` in each common code page that fits. Only its reader can choose."""
    previews = []
    for encoding in _CODE_PAGES:
        try:
            start = len(raw[:position].decode(encoding, "ignore"))
            words = raw.decode(encoding)[start : start + 12].partition("\n")[0].strip()
        except UnicodeDecodeError:
            continue
        previews.append(f"{encoding} gives {words!r}")
    return f": {'; '.join(previews)}" if previews else ""
