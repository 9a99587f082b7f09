"""Descriptions that state a stack's structure: ImageJ's, OME's and tifffile's."""

import json
import math
import re
import struct
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from adpdeblur.formats.codecs.tiff import ome
from adpdeblur.formats.codecs.tiff.samples import Source
from adpdeblur.formats.errors import Warn
from adpdeblur.formats.metadata.directories import DESCRIPTION, Dialect, Entry, find, is_imagej
from adpdeblur.formats.picture import Page
from adpdeblur.formats.scenes import Scene, Voxel

IMAGEJ_TAGS = _LENGTHS, _EXTRAS = 50838, 50839
_SELECTIONS = (int.from_bytes(b"roi "), int.from_bytes(b"over"))
_PAGE_KINDS = {("uint8", 1), ("uint8", 3), ("uint16", 1), ("int16", 1), ("float32", 1)}
_IMAGE_COUNT = re.compile(rb"^images=(\d+)\n?", re.MULTILINE)


def is_structured(description: bytes) -> bool:
    return is_imagej(description) or ome.describes(description) or bool(shape_record(description))


def shape_record(description: bytes) -> dict[str, Any]:
    """What tifffile noted of the array, or nothing."""
    text = description.rstrip(b"\0")
    if text.startswith(b"shape=("):  # its early spelling
        text = b'{"shape": [%s]}' % text[7:-1]
    try:
        record = json.loads(text) if text.startswith(b"{") else {}
    except ValueError:
        return {}
    shape = record.get("shape")
    return record if isinstance(shape, list) and all(isinstance(side, int) for side in shape) else {}


def is_only_a_shape(description: bytes) -> bool:
    return set(shape_record(description)) - {"truncated"} == {"shape"}


def plane_count(entries: list[Entry], page: Page, source: Source) -> int:
    """How many pages, from this one on, its descriptions take for one stack."""
    samples = math.prod(page.size) if source.palette else page.pixels.size + getattr(page.alpha, "size", 0)
    texts = [entry.value for entry in entries if entry.code == DESCRIPTION]
    shaped = [math.prod(shape_record(text).get("shape", [0])) // samples for text in texts]
    return max([1, *shaped, *map(imagej_count, texts)])


def renew(description: bytes, page: Page, source: Source, warn: Warn) -> bytes:
    if is_imagej(description):
        return _move_imagej_origin(description, page)
    if ome.describes(description):
        return ome.renew(description, page, warn)
    record = shape_record(description)
    if record:
        reshaped = {key: value for key, value in record.items() if key != "truncated"}
        reshaped["shape"] = _shape(record["shape"], page, source)
        return description if reshaped == record else json.dumps(reshaped).encode() + b"\0"
    return description


def _shape(old: list[int], page: Page, source: Source) -> list[int]:
    shape = list(old)
    stored = source.shape[1:] if source.is_planar else source.shape[:2]
    for axis in reversed(range(len(shape) - 1 - (len(source.shape) == 3 and not source.is_planar))):
        if tuple(shape[axis : axis + 2]) == stored:
            shape[axis : axis + 2] = page.pixels.shape[:2]
            break
    return shape


# ImageJ's description, and its block of labels, lookup tables and selections


def imagej_facts(description: bytes) -> dict[str, str]:
    return dict(re.findall(r"(?m)^(\w+)=(.*)$", description.decode(errors="replace").replace("\r", "")))


def imagej_description(scenes: Sequence[Scene], page: Page) -> bytes | None:
    """Of a hyperstack, if ImageJ can hold these pages as one."""
    pages, kind = scenes[0].pages, (page.pixels.dtype.name, page.pixels.shape[2])
    is_in_order = np.array_equal(pages.transpose(0, 2, 1).ravel(), np.arange(pages.size))
    if len(scenes) > 1 or not is_in_order or kind not in _PAGE_KINDS or page.alpha is not None:
        return None
    sizes = zip((b"images", b"frames", b"channels", b"slices"), (pages.size, *pages.shape), strict=True)
    return b"ImageJ=1.11a\n" + b"".join(b"%s=%d\n" % size for size in sizes if size[1] > 1) + b"hyperstack=true\n\0"


def imagej_with_voxel(description: bytes, voxel: Voxel) -> bytes:
    """The resolution tags hold the other two sides."""
    lines = [line for line in description.rstrip(b"\0").splitlines() if not re.match(rb"(spacing|[yz]?unit)=", line)]
    return b"\n".join([*lines, b"unit=micron", b"spacing=%r" % voxel[0], b"\0"])


def imagej_for_one_frame(source: Source, channels: int) -> list[Entry]:
    """ImageJ's description of a series, if the source has one, cut to one frame. Its calibration stays."""
    of_the_series = re.compile(rb"(images|frames|slices|spacing|zunit|zorigin|finterval|fps|loop)=")
    for entry in source.entries:
        if entry.code == DESCRIPTION and is_imagej(entry.value):
            program, *lines = entry.value.rstrip(b"\0").splitlines()
            kept = [line for line in lines if not of_the_series.match(line)]
            return [replace(entry, value=b"\n".join([program, b"images=%d" % channels, *kept, b"\0"]))]
    return []


def imagej_count(description: bytes) -> int:
    match = _IMAGE_COUNT.search(description) if is_imagej(description) else None
    return int(match[1]) if match else 1


def _move_imagej_origin(description: bytes, page: Page) -> bytes:
    def moved(match: re.Match[bytes]) -> bytes:
        shift = page.corner[match[1] == b"y"]
        return b"%sorigin=%r" % (match[1], float(match[2]) - shift) if shift else match[0]

    return re.sub(rb"(?m)^([xy])origin=(-?\d+(?:\.\d*)?(?:E-?\d+)?)", moved, description)


def renew_imagej_extras(entries: list[Entry], page: Page, dialect: Dialect, warn: Warn) -> list[Entry]:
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
    others = [entry for entry in entries if entry.code not in IMAGEJ_TAGS]
    if not kept_sizes:
        return others
    new_lengths = dialect.entry(_LENGTHS, lengths.kind, [len(header), *kept_sizes])
    return [*others, new_lengths, replace(extras, value=header + body)]
