"""PBM, PGM and PPM. Results are written as PNG. Pillow would cut 16-bit colour to 8 bits, and read only one picture."""

import io
import re
from typing import BinaryIO

import numpy as np

from adpdeblur.formats.codecs import pillow
from adpdeblur.formats.errors import Damaged, check_page_count, check_pixel_count, check_size
from adpdeblur.formats.picture import Metadata, Page, Picture
from adpdeblur.formats.samples import Levels, by_strips, full_scale

_COMMENT = rb"#([^\r\n]*+)"
_NUMBER = rb"(?:\s|#[^\r\n]*+)++(\d{1,10})"
_HEADER = re.compile(rb"\s*+P([2356])" + 3 * _NUMBER + rb"(?:#[^\r\n]*+)?\s")  # kind, width, height and white


def read(file: BinaryIO, limit: int) -> Picture:
    data = file.read()
    if data.startswith((b"P1", b"P4")):  # black and white
        with pillow.open_image(io.BytesIO(data), limit) as image:
            page = pillow.to_page(image, [])
        header = re.match(b"P." + 2 * _NUMBER, data)
        return Picture([page], "pgm").with_metadata(comment=_comment(header[0] if header else b""))
    pages: list[Page] = []
    at = pixel_count = 0
    while header := _HEADER.match(data, at):  # one picture may follow another
        kind, width, height, white = map(int, header.groups())
        pixel_count += width * height
        check_size(width, height, limit)
        check_pixel_count(pixel_count, limit)
        check_page_count(len(pages) + 1)
        if not 0 < white < 65536:
            raise Damaged(f"its header says that white is {white}")
        dtype, shape = np.dtype(np.uint8 if white < 256 else np.uint16), (height, width, 3 if kind in (3, 6) else 1)
        count = width * height * shape[2]
        if kind in (2, 3):
            values = np.fromstring(re.sub(_COMMENT, b"", data[header.end() :]), np.uint16, sep=" ")[:count]
            at = len(data)
        else:
            values = np.frombuffer(data, dtype.newbyteorder(">"), count, header.end())
            at = header.end() + values.nbytes
        pixels = by_strips(Levels(dtype, gain=full_scale(dtype) / white).of, dtype, values.reshape(shape))
        pages.append(Page(pixels, None, Metadata(comment=_comment(header[0]))))
    if not pages:
        raise Damaged("its header is incomplete")
    return Picture(pages, "pgm")


def _comment(header: bytes) -> bytes | None:
    return b"\n".join(line.strip() for line in re.findall(_COMMENT, header)) or None
