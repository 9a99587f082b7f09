"""The properties that crop, rotate and mirror a picture for display."""

import struct

import numpy as np

from adpdeblur.formats.codecs.heif.container import Box, Item
from adpdeblur.formats.metadata.orientation import turned

KINDS = (b"clap", b"irot", b"imir")
_PROBE = np.arange(6, dtype=np.uint8).reshape(2, 3, 1)


def shown(samples: np.ndarray, properties: tuple[Box, ...]) -> np.ndarray:
    """H×W×C, after each of them in turn."""
    for kind, body, _ in properties:
        if kind == b"irot":
            samples = np.rot90(samples, body[0] & 3)
        elif kind == b"imir":
            samples = np.flip(samples, body[0] & 1)
        elif kind == b"clap":  # four fractions: a size, and the offset of its centre
            terms = struct.unpack(">8i", body)
            width, height, across, down = (terms[at] / terms[at + 1] for at in range(0, 8, 2))
            left, top = int(across + (samples.shape[1] - width) / 2), int(down + (len(samples) - height) / 2)
            samples = samples[max(top, 0) : top + round(height), max(left, 0) : left + round(width)]
    return samples


def turns_of(item: Item) -> tuple[Box, ...]:
    return tuple(box for box in item.properties if box.kind in (b"irot", b"imir"))


def orientation_of(item: Item) -> int:
    """EXIF's number for the same turn."""
    result = shown(_PROBE, turns_of(item))
    return next(number for number in range(1, 9) if np.array_equal(turned(_PROBE, number), result))
