"""GIF. Its palette cannot hold a restored picture, so results are written as PNG."""

import re
from typing import BinaryIO

from adpdeblur.formats.codecs import pillow
from adpdeblur.formats.picture import Picture, as_animation

# Application extensions, which Pillow passes over.
_XMP = re.compile(rb"!\xff\x0bXMP DataXMP([^\x01]*)\x01\xff\xfe")
_ICC = b"!\xff\x0bICCRGBG1012"


def read(file: BinaryIO, limit: int) -> Picture:
    data = file.read()
    with pillow.open_image(file, limit) as image:
        repeats = image.info.get("loop")  # after the first time; 0 is for ever
        plays = 1 if repeats is None else repeats and repeats + 1
        comment = image.info.get("comment") or None
        pages = as_animation(pillow.to_frames(image, limit), plays)
    packet = _XMP.search(data)
    return Picture(pages, "gif").with_metadata(comment=comment, xmp=packet and packet[1], icc=_profile(data))


def _profile(data: bytes) -> bytes | None:
    """It lies in blocks that each begin with their length."""
    blocks, rest = [], memoryview(data.partition(_ICC)[2])
    while rest and rest[0]:
        blocks.append(rest[1 : 1 + rest[0]])
        rest = rest[1 + rest[0] :]
    return b"".join(blocks) or None
