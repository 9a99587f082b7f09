"""ImageJ's description, and its block of labels, lookup tables and selections."""

import re
import struct
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from adpdeblur.formats.errors import Warn
from adpdeblur.formats.metadata.directories import Dialect, Entry, find
from adpdeblur.formats.picture import Page
from adpdeblur.formats.scenes import Scene, Voxel

TAGS = _LENGTHS, _EXTRAS = 50838, 50839
_SELECTIONS = (int.from_bytes(b"roi "), int.from_bytes(b"over"))
_PAGE_KINDS = {("uint8", 1), ("uint8", 3), ("uint16", 1), ("int16", 1), ("float32", 1)}
_IMAGE_COUNT = re.compile(rb"^images=(\d+)\n?", re.MULTILINE)


def describes(description: bytes) -> bool:
    return description.startswith((b"ImageJ=", b"SCIFIO="))


def facts(description: bytes) -> dict[str, str]:
    return dict(re.findall(r"(?m)^(\w+)=(.*)$", description.decode(errors="replace").replace("\r", "")))


def description(scenes: Sequence[Scene], page: Page) -> bytes | None:
    """Of a hyperstack, if ImageJ can hold these pages as one."""
    pages, kind = scenes[0].pages, (page.pixels.dtype.name, page.pixels.shape[2])
    is_in_order = np.array_equal(pages.transpose(0, 2, 1).ravel(), np.arange(pages.size))
    if len(scenes) > 1 or not is_in_order or kind not in _PAGE_KINDS or page.alpha is not None:
        return None
    sizes = zip((b"images", b"frames", b"channels", b"slices"), (pages.size, *pages.shape), strict=True)
    return b"ImageJ=1.11a\n" + b"".join(b"%s=%d\n" % size for size in sizes if size[1] > 1) + b"hyperstack=true\n\0"


def with_voxel(description: bytes, voxel: Voxel) -> bytes:
    """The resolution tags hold the other two sides."""
    lines = [line for line in description.rstrip(b"\0").splitlines() if not re.match(rb"(spacing|[yz]?unit)=", line)]
    return b"\n".join([*lines, b"unit=micron", b"spacing=%r" % voxel[0], b"\0"])


def image_count(description: bytes) -> int:
    match = _IMAGE_COUNT.search(description) if describes(description) else None
    return int(match[1]) if match else 1


def renewed_description(description: bytes, page: Page) -> bytes:
    def moved(match: re.Match[bytes]) -> bytes:
        shift = page.corner[match[1] == b"y"]
        return b"%sorigin=%r" % (match[1], float(match[2]) - shift) if shift else match[0]

    return re.sub(rb"(?m)^([xy])origin=(-?\d+(?:\.\d*)?(?:E-?\d+)?)", moved, description)


def renewed_extras(entries: list[Entry], page: Page, dialect: Dialect, warn: Warn) -> list[Entry]:
    """Selections are in the coordinates of the whole picture, so a crop loses them."""
    lengths, extras = find(entries, _LENGTHS), find(entries, _EXTRAS)
    if not (page.is_cropped and lengths and lengths.count and extras):
        return entries
    header_length, *sizes = map(int, dialect.numbers(lengths))
    row = struct.Struct(dialect.order + "II")  # a kind of item, and how many there are
    rows = extras.value[4:header_length]
    header, body, kept_sizes, at = extras.value[:4], b"", [], header_length
    for kind, count in row.iter_unpack(rows[: len(rows) // row.size * row.size]):
        own, sizes = sizes[:count], sizes[count:]
        if kind in _SELECTIONS:
            warn("ImageJ's selection and overlay do not fit the crop, and were left out")
        else:
            header += row.pack(kind, count)
            body += extras.value[at : at + sum(own)]
            kept_sizes += own
        at += sum(own)
    others = [entry for entry in entries if entry.code not in TAGS]
    if not kept_sizes:
        return others
    new_lengths = dialect.entry(_LENGTHS, lengths.kind, [len(header), *kept_sizes])
    return [*others, new_lengths, replace(extras, value=header + body)]
