"""PNG. libpng decodes the pixels; the chunks are handled here, since no binding gives both 16-bit colour and them."""

import struct
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import BinaryIO

import imagecodecs
import numpy as np

from adpdeblur.formats.errors import Warn, check_size
from adpdeblur.formats.metadata.exif import without_prefix
from adpdeblur.formats.metadata.orientation import upright
from adpdeblur.formats.picture import Metadata, Page, Picture
from adpdeblur.formats.samples import Levels, strips
from adpdeblur.formats.streams import read_at

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_PALETTE = 3
_COLOUR_TYPES = {1: 0, 2: 4, 3: 2, 4: 6}  # by the number of channels
_SUB_FILTER = 1
_INCH = 0.0254
_XMP_KEY = b"XML:com.adobe.xmp\0"
_COLOUR_CHUNKS = {b"gAMA", b"cHRM", b"sRGB", b"cICP", b"mDCV", b"cLLI"}
_LASTING_CHUNKS = {b"iCCP", b"tIME", b"sCAL", b"pCAL", b"sPLT", b"sTER"}
_PIXEL_CHUNKS = {b"IHDR", b"PLTE", b"IDAT", b"tRNS", b"acTL", b"fcTL", b"fdAT", b"iDOT"}
_LARGEST_CHUNK = 1 << 26


def read(file: BinaryIO, limit: int) -> Picture:
    width, height, depth, colour_type = struct.unpack(">16xIIBB", file.read(26))
    check_size(width, height, limit)
    data = read_at(file, 0)
    chunks = list(_chunks(memoryview(data)))
    warnings = []
    if is_widened := colour_type == _PALETTE or depth < 8:
        source = "palette" if colour_type == _PALETTE else f"{depth}-bit depth"
        warnings.append(f"the {source} cannot hold a restored picture, so it was widened")
    if any(kind == b"acTL" for kind, _ in chunks):
        warnings.append("only the first frame of the animation was read")
    kept = [(kind, bytes(body)) for kind, body in chunks if _stays_true(kind, is_widened)]
    lost = [kind for kind, _ in chunks if not _stays_true(kind, is_widened) and kind not in _PIXEL_CHUNKS]
    if lost:
        warnings.append(f"{_named(lost)} described the old pixels, and could not be kept")
    if data[len(_SIGNATURE) + sum(len(body) + 12 for _, body in chunks) + 12 :].strip(b"\0"):
        warnings.append("the data after the picture could not be kept")
    page = Page.from_samples(imagecodecs.png_decode(data), _metadata(kept, warnings.append))
    return Picture([upright(page)], "png", warnings)


def write(pages: list[Page], file: BinaryIO) -> list[str]:
    samples, metadata = pages[0].samples, pages[0].metadata
    height, width, channels = samples.shape
    chunks = [(b"IHDR", struct.pack(">IIBB3x", width, height, 8 * samples.itemsize, _COLOUR_TYPES[channels]))]
    if metadata.icc:
        chunks.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(metadata.icc)))
    if metadata.dpi:
        chunks.append((b"pHYs", struct.pack(">IIB", *(round(dpi / _INCH) for dpi in metadata.dpi), 1)))
    if metadata.exif:
        chunks.append((b"eXIf", metadata.exif))
    if metadata.xmp:
        chunks.append((b"iTXt", _XMP_KEY + bytes(4) + metadata.xmp))
    file.write(_SIGNATURE)
    for kind, body in [*chunks, *(metadata.native or ())]:
        _write_chunk(file, kind, body)
    packed = memoryview(imagecodecs.deflate_encode(_filtered(samples), level=1))
    for start in range(0, len(packed), 1 << 20):
        _write_chunk(file, b"IDAT", packed[start : start + (1 << 20)])
    _write_chunk(file, b"IEND", b"")
    return []


def with_levels(page: Page, levels: Levels, old: np.dtype) -> Page:
    """The background colour is given in the samples' own numbers."""
    chunks = []
    for kind, body in page.metadata.native:
        if kind == b"bKGD":
            body = levels.of(np.frombuffer(body, ">u2", len(body) // 2)).astype(">u2").tobytes()
        chunks.append((kind, body))
    return replace(page, metadata=replace(page.metadata, native=chunks))


def _filtered(samples: np.ndarray) -> bytearray:
    """Every pixel less its left neighbour. Trying all five filters takes most of an encoder's time and gains little."""
    step = samples.shape[2] * samples.itemsize
    buffer = bytearray(len(samples) + samples.nbytes)
    lines = np.frombuffer(buffer, np.uint8).reshape(len(samples), -1)
    lines[:, 0] = _SUB_FILTER
    for rows in strips(samples):
        raw = samples[rows].astype(samples.dtype.newbyteorder(">"), copy=False)
        raw = raw.reshape(len(raw), -1).view(np.uint8)
        lines[rows, 1 : 1 + step] = raw[:, :step]
        np.subtract(raw[:, step:], raw[:, :-step], out=lines[rows, 1 + step :])
    return buffer


def _chunks(data: memoryview) -> Iterator[tuple[bytes, memoryview]]:
    at = len(_SIGNATURE)
    while at + 12 <= len(data):
        length, kind = struct.unpack_from(">I4s", data, at)
        if kind == b"IEND":
            return
        yield kind, data[at + 8 : at + 8 + length]
        at += length + 12


def _write_chunk(file: BinaryIO, kind: bytes, body: bytes | memoryview) -> None:
    file.write(struct.pack(">I4s", len(body), kind))
    file.write(body)
    file.write(struct.pack(">I", zlib.crc32(body, zlib.crc32(kind))))


def _stays_true(kind: bytes, is_widened: bool) -> bool:
    # A lower-case last letter is the format's own mark for a chunk that stays true when the pixels change.
    return kind[3:].islower() or kind in _COLOUR_CHUNKS | _LASTING_CHUNKS or (kind == b"bKGD" and not is_widened)


def _named(kinds: Iterable[bytes]) -> str:
    return f"PNG's chunks ({', '.join(kind.decode('ascii', 'replace') for kind in dict.fromkeys(kinds))})"


def _metadata(chunks: list[tuple[bytes, bytes]], warn: Warn) -> Metadata:
    metadata, others = Metadata(), []
    for kind, body in chunks:
        if kind == b"iCCP":
            metadata = replace(metadata, icc=_inflated(body.partition(b"\0")[2][1:]))
        elif kind == b"eXIf":
            metadata = replace(metadata, exif=without_prefix(body))
        elif kind == b"pHYs" and body[8:] == b"\1":
            across, down = struct.unpack(">IIx", body)
            metadata = replace(metadata, dpi=(across * _INCH, down * _INCH) if across and down else None)
        elif kind == b"iTXt" and body.startswith(_XMP_KEY):
            text = body[len(_XMP_KEY) + 2 :].split(b"\0", 2)[-1]
            metadata = replace(metadata, xmp=_inflated(text) if body[len(_XMP_KEY)] else text)
        elif kind in (b"tEXt", b"zTXt") and (exif := _exif_in_text(kind, body)):
            metadata = replace(metadata, exif=metadata.exif or exif)
        else:
            others.append((kind, body))
    if not metadata.icc and any(kind == b"iCCP" for kind, _ in chunks):
        warn("the ICC profile is damaged and could not be kept")
    # sRGB is what a viewer assumes anyway, and a profile overrides gamma.
    is_overridden = metadata.icc or any(kind == b"sRGB" for kind, _ in others)
    kinds = [kind for kind, _ in others if not (is_overridden and kind in (b"sRGB", b"gAMA", b"cHRM"))]
    return replace(metadata, native=others, native_name=_named(kinds) if kinds else None)


def _exif_in_text(kind: bytes, body: bytes) -> bytes | None:
    """As ImageMagick and GIMP store it: a name, a length and hexadecimal digits."""
    key, _, text = body.partition(b"\0")
    if key not in (b"Raw profile type exif", b"Raw profile type APP1"):
        return None
    words = ((_inflated(text[1:]) or b"") if kind == b"zTXt" else text).split()
    try:
        block = without_prefix(bytes.fromhex(b"".join(words[2:]).decode())) or b""
    except ValueError:
        return None
    return block if block.startswith((b"II", b"MM")) else None


def _inflated(packed: bytes) -> bytes | None:
    try:
        return zlib.decompressobj().decompress(packed, _LARGEST_CHUNK)
    except zlib.error:
        return None  # viewers show such a picture too
