"""WebP, still or animated. It is written lossless, unless the source was a lossy WebP."""

import io
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO

from adpdeblur.formats.codecs import pillow
from adpdeblur.formats.picture import Page, Picture, as_animation

_KNOWN_CHUNKS = {b"VP8 ", b"VP8L", b"VP8X", b"ALPH", b"ANIM", b"ANMF", b"ICCP", b"EXIF", b"XMP "}
_CREDENTIALS = b"C2PA"
_FRAME_HEADER_BYTES = 16


@dataclass(frozen=True)
class Source:
    is_lossy: bool = False
    chunks: tuple[tuple[bytes, bytes], ...] = ()  # those of other programs


def read(file: BinaryIO, limit: int) -> Picture:
    data = memoryview(file.read())
    chunks = list(_chunks(data[12 : 8 + int.from_bytes(data[4:8], "little")]))
    in_frames = [chunk for kind, body in chunks if kind == b"ANMF" for chunk in _chunks(body[_FRAME_HEADER_BYTES:])]
    kinds = {kind for kind, _ in chunks + in_frames}
    others = tuple((kind, bytes(body)) for kind, body in chunks if kind not in {*_KNOWN_CHUNKS, _CREDENTIALS})
    names = ", ".join(kind.decode("ascii", "replace") for kind, _ in others)
    warnings = ["the content credentials sign the old pixels, and were left out"] if _CREDENTIALS in kinds else []
    with pillow.open_image(file, limit) as image:
        if b"ANIM" in kinds:
            pages = as_animation(pillow.to_frames(image, limit), image.info["loop"])
        else:
            pages = [pillow.to_page(image, warnings)]
    return Picture(pages, "webp", warnings).with_metadata(
        native=Source(b"VP8 " in kinds, others), native_name=f"WebP's chunks ({names})" if others else None
    )


def write(pages: list[Page], file: BinaryIO) -> list[str]:
    page, warnings = pages[0], []
    metadata, icc, source = page.metadata, page.metadata.icc, page.metadata.native or Source()
    if icc and page.pixels.shape[2] == 1:
        icc, warnings = None, ["the grey ICC profile could not be kept in WebP, which is always RGB"]
    # When lossless, `quality` is the effort spent.
    options: dict[str, Any] = {"quality": 95} if source.is_lossy else {"lossless": True, "quality": 20}
    options |= {
        "method": 2,
        "exact": True,
        "icc_profile": icc,
        "exif": metadata.exif or b"",
        "xmp": metadata.xmp or b"",
    }
    if len(pages) > 1:
        options |= {"save_all": True, "append_images": [pillow.to_image(frame) for frame in pages[1:]]}
        options["duration"] = [round(1000 * (frame.metadata.duration or 0)) for frame in pages]
        options["loop"] = min(metadata.plays, 65535)
    encoded = io.BytesIO()
    pillow.to_image(page).save(encoded, "WEBP", **options)
    body = encoded.getvalue()[12:]
    if source.chunks and page.is_cropped:
        warnings.append(f"{metadata.native_name} could show what was cropped away, and were left out")
    elif source.chunks:
        if not body.startswith(b"VP8X"):  # only the extended format may have more chunks
            flags = 0 if page.alpha is None else 0x10
            sides = b"".join((side - 1).to_bytes(3, "little") for side in page.size)
            body = _chunk(b"VP8X", flags.to_bytes(4, "little") + sides) + body
        body += b"".join(_chunk(kind, content) for kind, content in source.chunks)
    file.write(_chunk(b"RIFF", b"WEBP" + body))
    return warnings


def _chunks(data: memoryview) -> Iterator[tuple[bytes, memoryview]]:
    while len(data) >= 8:
        kind, length = struct.unpack_from("<4sI", data)
        yield kind, data[8 : 8 + length]
        data = data[8 + length + length % 2 :]


def _chunk(kind: bytes, body: bytes) -> bytes:
    return struct.pack("<4sI", kind, len(body)) + body + bytes(len(body) % 2)
