"""EXIF's maker note. Many cameras count its offsets from the start of the file, so it cannot simply be moved."""

import io
import struct
from collections.abc import Iterable
from dataclasses import replace

from adpdeblur.formats.errors import Warn
from adpdeblur.formats.metadata.directories import EXIF_DIRECTORY, ITEM_SIZES, Entry, File, append_aligned, find

MAKER_NOTE = 37500
_SELF_CONTAINED = (b"Nikon\0\2", b"Apple iOS", b"FUJIFILM", b"OLYMPUS\0", b"OM SYSTEM", b"PENTAX ", b"HDRP")
_MOST_PADDING = 1 << 15
_LONGEST_LABEL = 20  # the maker's name, before the directory


def place(file: File, entries: Iterable[Entry], order: str, warn: Warn) -> Entry | None:
    """Write the note among `entries` at its old offset if that is near and free, or else with corrected offsets."""
    exif = find(entries, EXIF_DIRECTORY)
    note = find(exif.children or (), MAKER_NOTE) if exif else None
    if note is None or len(note.value) <= 8 or note.value.startswith(_SELF_CONTAINED):
        return None
    file.seek(0, io.SEEK_END)
    if 0 <= (padding := note.offset - file.tell()) <= _MOST_PADDING:
        file.write(bytes(padding) + note.value)
        return note
    offset = append_aligned(file, b"")
    moved = _moved(note, offset - note.offset, order)
    if moved is None:
        warn("the EXIF maker note had to be moved, and its layout is unknown, so it may no longer be readable")
    file.write(moved or note.value)
    return replace(note, offset=offset)


def _moved(note: Entry, shift: int, order: str) -> bytes | None:
    data = bytearray(note.value)
    for start in range(0, min(_LONGEST_LABEL, len(data) - 2) + 1, 2):
        (count,) = struct.unpack_from(order + "H", data, start)
        rows = range(start + 2, start + 2 + 12 * count, 12)
        if not rows or rows.stop > len(data):
            continue
        fields = {row + 8: struct.unpack_from(order + "2xHII", data, row) for row in rows}
        if any(kind not in ITEM_SIZES for kind, _, _ in fields.values()):
            continue
        pointers = {at: offset for at, (kind, items, offset) in fields.items() if items * ITEM_SIZES[kind] > 4}
        if not all(rows.stop <= offset - note.offset < len(data) for offset in pointers.values()):
            return None
        if data[-8:-4] in (b"II*\0", b"MM\0*"):  # Canon closes the note with its own offset
            pointers[len(data) - 4] = note.offset
        for at, offset in pointers.items():
            struct.pack_into(order + "I", data, at, offset + shift)
        return bytes(data)
    return None
