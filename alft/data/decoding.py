"""The text of a file, in whichever encoding it was saved."""

import codecs
import re
from pathlib import Path

from alft.errors import InputError, warn

# UTF-32's marks come first, because one of them begins with one of UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def read_text(path: Path, encoding: str | None = None) -> str:
    """The file's text, with no byte-order mark and with every line ending a plain newline."""
    raw = path.read_bytes()
    if raw.startswith((b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0")):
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
                "UTF-8, or name its encoding with data.encoding."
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
    partly_utf8 = not raw.decode("utf-8", "ignore").isascii()
    other_alphabet = re.search(rb"[\xc0-\xff]{4}", raw)
    try:
        return "" if partly_utf8 or other_alphabet else raw.decode("cp1252")
    except UnicodeDecodeError:
        return ""
