"""JPEG, written at high quality and without chroma subsampling, which would blur again what was restored."""

import struct
from typing import Any, BinaryIO

from adpdeblur.formats.codecs import pillow
from adpdeblur.formats.picture import Page, Picture

QUALITY = 95
_KEPT_SEGMENTS = {"APP13": b"\xff\xed", "COM": b"\xff\xfe"}  # IPTC captions, and comments
_LARGEST_EXIF, _LARGEST_XMP = 65_527, 65_504  # a segment, less its label


def read(file: BinaryIO, limit: int) -> Picture:
    with pillow.opened(file, limit) as image:
        segments = b"".join(
            _KEPT_SEGMENTS[name] + struct.pack(">H", len(body) + 2) + body
            for name, body in getattr(image, "applist", ())
            if name in _KEPT_SEGMENTS
        )
        warnings = []
        attached = getattr(image, "mpinfo", {}).get(0xB002, ())[1:]
        if b"hdrgm:" in image.info.get("xmp", b"") or any(
            "Thumb" not in one["Attribute"]["MPType"] for one in attached
        ):
            warnings.append("only the main picture was read, not the gain map, depth map or second view attached to it")
        page = pillow.to_page(image, warnings, segments, "JPEG's captions and comments" if segments else None)
    return Picture([page], "jpg", warnings)


def write(pages: list[Page], file: BinaryIO) -> list[str]:
    metadata, warnings = pages[0].metadata, []
    options: dict[str, Any] = {"icc_profile": metadata.icc, "extra": metadata.native or b""}
    if metadata.dpi:
        options["dpi"] = metadata.dpi
    blocks = [("exif", metadata.exif, b"Exif\0\0", _LARGEST_EXIF), ("xmp", metadata.xmp, b"", _LARGEST_XMP)]
    for key, block, prefix, largest in blocks:
        if block and len(block) > largest:
            warnings.append(f"{key.upper()} of over 64 kB could not be kept in JPEG")
        elif block:
            options[key] = prefix + block
    pillow.to_image(pages[0]).save(file, "JPEG", quality=QUALITY, subsampling="4:4:4", **options)
    return warnings
