"""AVIF, GIF and PNM, which Pillow reads. Their results are written as PNG."""

import re
from dataclasses import replace
from typing import BinaryIO

import numpy as np

from adpdeblur.formats.codecs import pillow
from adpdeblur.formats.picture import Picture

_NAMES = {"AVIF": "avif", "GIF": "gif", "PPM": "pgm"}
# The headers' marks of more than 8 bits: the flag in AV1's configuration, and PPM's largest value.
_DEEP_AVIF = re.compile(rb"av1C\x81.[\x40-\x7f\xc0-\xff]", re.DOTALL)
_DEEP_PPM = re.compile(rb"^P[36](?:(?:\s|#.*\n)+\d+){2}(?:\s|#.*\n)+\d{4,}\s")
_AVIF_LOSSES = {
    rb"infe.{8}tmap|auxid:2|auxiliary:depth|thmb": "its gain map, depth map or thumbnail could not be kept",
    rb"colrnclx(?!\0[\1\2\5\6]\0[\1\2\6\x0d])": "its wide-gamut or HDR colour tag could not be kept",
}


def read(file: BinaryIO, limit: int) -> Picture:
    head = file.read(4096)
    with pillow.opened(file, limit) as image:
        name, warnings = _NAMES[str(image.format)], pillow.first_frame_warning(image)
        if (_DEEP_AVIF if name == "avif" else _DEEP_PPM).search(head):
            warnings.append("its colour was read with 8 bits; convert it to 16-bit PNG or TIFF to keep them all")
        if image.info.get("comment") or (name == "pgm" and re.match(rb"P\d[\s\d]*#", head)):
            warnings.append("its comment could not be kept")
        if name == "avif":
            warnings += [text for mark, text in _AVIF_LOSSES.items() if re.search(mark, head, re.DOTALL)]
        page = pillow.to_page(image, warnings)
    if page.pixels.dtype == np.int32:  # how Pillow hands over 16-bit PGM
        page = replace(page, pixels=page.pixels.astype(np.uint16))
    return Picture([page], name, warnings)
