"""Descriptions that state a stack's structure: ImageJ's, OME's and tifffile's."""

import json
import math
from typing import Any

from adpdeblur.formats.codecs.tiff import imagej
from adpdeblur.formats.codecs.tiff.ome import reading as ome
from adpdeblur.formats.codecs.tiff.ome import renewal
from adpdeblur.formats.codecs.tiff.source import Source
from adpdeblur.formats.errors import Warn
from adpdeblur.formats.metadata.directories import Entry
from adpdeblur.formats.picture import Page

DESCRIPTION = 270


def is_structured(description: bytes) -> bool:
    return imagej.describes(description) or ome.describes(description) or bool(shape_record(description))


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
    return max([1, *shaped, *map(imagej.image_count, texts)])


def renewed(description: bytes, page: Page, source: Source, warn: Warn) -> bytes:
    if imagej.describes(description):
        return imagej.renewed_description(description, page)
    if ome.describes(description):
        return renewal.renewed(description, page, warn)
    if record := shape_record(description):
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
