"""Text as editors and spreadsheets save it."""

import codecs
from pathlib import Path
from typing import BinaryIO

from adpdeblur.formats.errors import Refusal, reading
from adpdeblur.formats.streams import size_of

_MARKS = [  # UTF-32's little-endian mark begins with UTF-16's, so it comes first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_text(path: Path | str, limit_bytes: int) -> str:
    """The file's text, with every line end as a newline.

    A byte-order mark decides the encoding. Without one it is UTF-16 if the zero bytes say so, then UTF-8, then
    Windows-1252. Other code pages cannot be told from that one, but they agree with it on numbers and keys.
    """
    path = Path(path)
    with reading(path, "text"), path.open("rb") as file:
        return text_of(file, limit_bytes)


def text_of(file: BinaryIO, limit_bytes: int) -> str:
    # A pipe has no size, so the read is bounded too.
    if (file.seekable() and size_of(file) > limit_bytes) or len(data := file.read(limit_bytes + 1)) > limit_bytes:
        raise Refusal(f"it is over the limit of {limit_bytes / 1e6:.3g} MB for such a file; check it is the one meant")
    text = _decode(data)
    if "\0" in text:
        raise Refusal("it is not text; save it as plain text or CSV")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").removesuffix("\x1a")


def looks_like_text(head: bytes) -> bool:
    """Judged from the first bytes of a file."""
    text = head.decode(_wide_encoding(head) or "latin-1", errors="ignore")
    return not any(character < " " and character not in "\t\n\r\f\x1a" for character in text)


def _decode(data: bytes) -> str:
    if encoding := _wide_encoding(data):
        return data.decode(encoding)
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > max(len(head) / 8, 4 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
