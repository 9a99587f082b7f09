"""BMP. Pillow knows nothing of the ICC profile that its longest header can point at."""

import io
import struct
from dataclasses import replace
from typing import BinaryIO

from adpdeblur.formats.codecs import pillow
from adpdeblur.formats.picture import Page, Picture

_FILE_HEADER, _PLAIN_HEADER, _V5_HEADER = 14, 40, 124  # their lengths
# What version 5 adds to the plain header: the kind of colour space, the rendering intent, and the profile's offset
# from the header and its length.
_V5_FIELDS = struct.Struct("<16x4s48xIII4x")
_EMBEDDED, _LINKED, _PERCEPTUAL = b"DEBM", b"KNIL", 4


def read(file: BinaryIO, limit: int) -> Picture:
    data, icc, warnings = file.read(), None, []
    if data[_FILE_HEADER] == _V5_HEADER:
        space, _, offset, length = _V5_FIELDS.unpack_from(data, _FILE_HEADER + _PLAIN_HEADER)
        if space == _EMBEDDED:
            icc = data[_FILE_HEADER + offset :][:length] or None
        elif space == _LINKED:
            warnings.append("the link to an ICC profile in another file could not be kept")
    with pillow.open_image(file, limit) as image:
        if image.mode in ("P", "1"):
            warnings.append("the palette cannot hold a restored picture, so it was widened")
        page = pillow.to_page(image, warnings)
    return Picture([replace(page, metadata=replace(page.metadata, icc=icc))], "bmp", warnings)


def write(pages: list[Page], file: BinaryIO) -> list[str]:
    metadata, encoded = pages[0].metadata, io.BytesIO()
    pillow.to_image(pages[0]).save(encoded, "BMP", dpi=metadata.dpi or (96, 96))
    file.write(_with_profile(encoded.getvalue(), metadata.icc) if metadata.icc else encoded.getbuffer())
    return []


def _with_profile(plain: bytes, icc: bytes) -> bytes:
    size, pixels_at = (number + _V5_FIELDS.size for number in struct.unpack_from("<2xI4xI", plain))
    start = struct.pack("<2sI4xII", b"BM", size + len(icc), pixels_at, _V5_HEADER)
    split = _FILE_HEADER + _PLAIN_HEADER
    fields = _V5_FIELDS.pack(_EMBEDDED, _PERCEPTUAL, size - _FILE_HEADER, len(icc))
    return b"".join([start, plain[len(start) : split], fields, plain[split:], icc])
