"""PNG, still or animated.

libpng decodes the pixels. The chunks are handled here, since no binding gives both them and 16-bit colour.

Pillow would cut 16-bit colour to 8 bits, and encodes ten times as slowly: see `benchmarks/formats.py`.
"""

import io
import itertools
import struct
import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import BinaryIO

import imagecodecs
import numpy as np

from adpdeblur.formats.errors import Damaged, Warn, check_size
from adpdeblur.formats.metadata.colour import SRGB_CHROMATICITIES, ColourTag
from adpdeblur.formats.metadata.exif import without_prefix
from adpdeblur.formats.metadata.orientation import upright
from adpdeblur.formats.metadata.photoshop import with_iptc
from adpdeblur.formats.picture import Metadata, Page, Picture, as_animation
from adpdeblur.formats.samples import Levels, full_scale, round_to, strips
from adpdeblur.formats.streams import read_at

_PALETTE = 3
_COLOUR_TYPES = {1: 0, 2: 4, 3: 2, 4: 6}  # by the number of channels
_INCH = 0.0254
_XMP_KEY, _PROFILE_KEY = b"XML:com.adobe.xmp\0", b"Raw profile type "
_RGB_IN_FULL_RANGE = b"\0\1"  # how a cICP chunk ends
_COLOUR_CHUNKS = {b"gAMA", b"cHRM", b"sRGB", b"cICP"}
_GAIN_MAP_CHUNKS = {b"gmAP", b"gdAT"}
_LASTING_CHUNKS = {b"iCCP", b"mDCV", b"cLLI", b"tIME", b"sCAL", b"pCAL", b"sPLT", b"sTER", *_GAIN_MAP_CHUNKS}
_PIXEL_CHUNKS = {b"IHDR", b"PLTE", b"IDAT", b"tRNS", b"acTL", b"fcTL", b"fdAT", b"iDOT"}
_LARGEST_CHUNK = 1 << 26
_REST = "the data after the picture"

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_SUB_FILTER = 1
_CHUNK_BYTES = 1 << 20

Chunk = tuple[bytes, bytes | memoryview]  # its kind and its body

# Its number, width, height, left, top, duration as a fraction, what becomes of it, and whether it is laid over.
_CONTROL = struct.Struct(">5I2H2B")
_CLEARED, _UNDONE = 1, 2
_LARGEST_TERM = 65535


@dataclass(frozen=True)
class Source:
    chunks: tuple[tuple[bytes, bytes], ...] = ()  # all that stay true, but for those that `Metadata` holds
    rest: bytes = b""  # what follows the last chunk


def read(file: BinaryIO, limit: int) -> Picture:
    width, height, depth, colour_type = struct.unpack(">16xIIBB", file.read(26))
    check_size(width, height, limit)
    data = read_at(file, 0)
    chunks = list(read_chunks(memoryview(data)))
    warnings = []
    is_widened = colour_type == _PALETTE or depth < 8
    if is_widened:
        source = "palette" if colour_type == _PALETTE else f"{depth}-bit depth"
        warnings.append(f"the {source} cannot hold a restored picture, so it was widened")
    kept = [(kind, bytes(body)) for kind, body in chunks if _stays_true(kind, is_widened)]
    lost = [kind for kind, _ in chunks if not _stays_true(kind, is_widened) and kind not in _PIXEL_CHUNKS]
    if lost:
        warnings.append(f"{_chunk_names(lost)} described the old pixels, and could not be kept")
    rest = data[len(_SIGNATURE) + sum(len(body) + 12 for _, body in chunks) + 12 :]
    metadata = _metadata(kept, rest if rest.strip(b"\0") else b"", warnings.append)
    kinds = [kind for kind, _ in chunks]
    if b"acTL" not in kinds or b"fcTL" not in kinds:
        return Picture([upright(Page.from_samples(imagecodecs.png_decode(data), metadata))], "png", warnings)
    check_size(width, height, limit, kinds.count(b"fcTL"))
    if kinds.index(b"IDAT") < kinds.index(b"fcTL"):
        warnings.append("the still for viewers that cannot animate is now the first frame")
    frames = [(upright(Page.from_samples(samples, metadata)), seconds) for samples, seconds in read_frames(chunks)]
    plays = int.from_bytes(chunks[kinds.index(b"acTL")][1][4:8])
    return Picture(as_animation(frames, plays), "png", warnings)


def write(pages: list[Page], file: BinaryIO) -> list[str]:
    page, warnings = pages[0], []
    source = page.metadata.native or Source()
    if page.is_cropped:
        kept = Source(tuple(chunk for chunk in source.chunks if chunk[0] not in _GAIN_MAP_CHUNKS))
        if kept != source:
            warnings.append(f"{_REST if source.rest else 'the gain map'} does not fit the crop, and was left out")
        source = kept
    channels = page.pixels.shape[2] + (page.alpha is not None)
    header = struct.pack(">IIBB3x", *page.size, 8 * page.pixels.itemsize, _COLOUR_TYPES[channels])
    file.write(_SIGNATURE)
    for kind, body in [(b"IHDR", header), *_metadata_chunks(page.metadata), *source.chunks]:
        write_chunk(file, kind, body)
    for kind, body in _frame_chunks(pages) if len(pages) > 1 else ((b"IDAT", part) for part in _pack(page.samples)):
        write_chunk(file, kind, body)
    write_chunk(file, b"IEND", b"")
    file.write(source.rest)
    return warnings


def with_levels(page: Page, levels: Levels, old: np.dtype) -> Page:
    """The background colour is given in the samples' own numbers."""
    source, chunks = page.metadata.native, []
    for kind, body in source.chunks:
        if kind == b"bKGD":
            body = levels.of(np.frombuffer(body, ">u2", len(body) // 2)).astype(">u2").tobytes()
        chunks.append((kind, body))
    return replace(page, metadata=replace(page.metadata, native=replace(source, chunks=tuple(chunks))))


def _metadata_chunks(metadata: Metadata) -> Iterator[Chunk]:
    if metadata.colour and metadata.colour.codes and not metadata.native:
        yield b"cICP", bytes(metadata.colour.codes) + _RGB_IN_FULL_RANGE
    if metadata.icc:
        yield b"iCCP", b"ICC profile\0\0" + zlib.compress(metadata.icc)
    if metadata.dpi:
        yield b"pHYs", struct.pack(">IIB", *(round(dpi / _INCH) for dpi in metadata.dpi), 1)
    if metadata.exif:
        yield b"eXIf", metadata.exif
    if metadata.xmp:
        yield b"iTXt", _XMP_KEY + bytes(4) + metadata.xmp
    if metadata.photoshop:
        text = f"\nIPTC profile\n{len(metadata.photoshop):8}\n" + metadata.photoshop.hex("\n", -36) + "\n"
        yield b"zTXt", _PROFILE_KEY + b"iptc\0\0" + zlib.compress(text.encode())
    if metadata.comment:
        yield b"iTXt", b"Comment\0" + bytes(4) + metadata.comment.decode(errors="replace").encode()


def _stays_true(kind: bytes, is_widened: bool) -> bool:
    # Lower-case first and last letters are the format's marks for an optional chunk that outlasts a change of pixels.
    return (
        (kind[:1] + kind[3:]).islower()
        or kind in _COLOUR_CHUNKS | _LASTING_CHUNKS
        or (kind == b"bKGD" and not is_widened)
    )


def _chunk_names(kinds: Iterable[bytes]) -> str:
    return f"PNG's chunks ({', '.join(kind.decode('ascii', 'replace') for kind in dict.fromkeys(kinds))})"


def _metadata(chunks: list[tuple[bytes, bytes]], rest: bytes, warn: Warn) -> Metadata:
    metadata, others = Metadata(), []
    for kind, body in chunks:
        name, profile = _profile_in_text(kind, body)
        if kind == b"iCCP":
            metadata = replace(metadata, icc=_inflate(body.partition(b"\0")[2][1:]))
        elif kind == b"eXIf":
            metadata = replace(metadata, exif=without_prefix(body))
        elif kind == b"pHYs" and body[8:] == b"\1":
            across, down = struct.unpack(">IIx", body)
            metadata = replace(metadata, dpi=(across * _INCH, down * _INCH) if across and down else None)
        elif kind == b"iTXt" and body.startswith(_XMP_KEY):
            text = body[len(_XMP_KEY) + 2 :].split(b"\0", 2)[-1]
            metadata = replace(metadata, xmp=_inflate(text) if body[len(_XMP_KEY)] else text)
        elif name in (b"exif", b"APP1") and profile.startswith((b"II", b"MM", b"Exif")):
            metadata = replace(metadata, exif=metadata.exif or without_prefix(profile))
        elif name == b"xmp" and profile:
            metadata = replace(metadata, xmp=metadata.xmp or profile)
        elif name in (b"iptc", b"8bim") and profile.startswith((b"8BIM", b"\x1c")):  # resources, or a bare record
            metadata = replace(metadata, photoshop=_join_iptc(metadata.photoshop or b"", profile))
        else:
            others.append((kind, body))
    if not metadata.icc and any(kind == b"iCCP" for kind, _ in chunks):
        warn("the ICC profile is damaged and could not be kept")
    kinds = [kind for kind, _ in others if kind not in _COLOUR_CHUNKS]
    names = [_chunk_names(kinds) if kinds else "", _REST if rest else ""]
    return replace(
        metadata,
        colour=_colour_tag(dict(others), has_profile=bool(metadata.icc)),
        native=Source(tuple(others), rest),
        native_name=", ".join(filter(None, names)) or None,
    )


def _join_iptc(resources: bytes, profile: bytes) -> bytes:
    """ImageMagick stores the IPTC record twice: bare, and among the resources."""
    return profile if profile.startswith(b"8BIM") else with_iptc(resources, profile)


def _colour_tag(chunks: dict[bytes, bytes], has_profile: bool) -> ColourTag | None:
    """cICP overrides a profile, and a profile or sRGB overrides gamma and chromaticities."""
    if len(chunks.get(b"cICP", b"")) == 4:
        return ColourTag.of_codes(chunks[b"cICP"][0], chunks[b"cICP"][1])
    if has_profile or b"sRGB" in chunks:
        return None
    gamma = 100_000 / (int.from_bytes(chunks.get(b"gAMA", b"")[:4]) or 45_455)
    chromaticities: tuple[float, ...] = SRGB_CHROMATICITIES
    if len(chunks.get(b"cHRM", b"")) == 32:
        chromaticities = tuple(number / 100_000 for number in struct.unpack(">8I", chunks[b"cHRM"]))
    is_srgb = abs(gamma - 2.2) < 0.01 and np.allclose(chromaticities, SRGB_CHROMATICITIES, atol=1e-3)
    return None if is_srgb else ColourTag(f"Gamma {gamma:.3g}", chromaticities, gamma)


def _profile_in_text(kind: bytes, body: bytes) -> tuple[bytes, bytes]:
    """Its name and its bytes. ImageMagick, GIMP and ExifTool store a title, a length and hexadecimal digits."""
    if kind not in (b"tEXt", b"zTXt") or not body.startswith(_PROFILE_KEY):
        return b"", b""
    name, _, text = body.removeprefix(_PROFILE_KEY).partition(b"\0")
    lines = ((_inflate(text[1:]) or b"") if kind == b"zTXt" else text).split(b"\n", 3)
    try:
        return name, bytes.fromhex(lines[-1].decode())
    except ValueError:
        return b"", b""


def _inflate(stream: bytes) -> bytes | None:
    try:
        return zlib.decompressobj().decompress(stream, _LARGEST_CHUNK)
    except zlib.error:
        return None  # viewers show such a picture too


# Chunks


def read_chunks(data: memoryview) -> Iterator[tuple[bytes, memoryview]]:
    at = len(_SIGNATURE)
    while at + 12 <= len(data):
        length, kind = struct.unpack_from(">I4s", data, at)
        if kind == b"IEND":
            return
        yield kind, data[at + 8 : at + 8 + length]
        at += length + 12


def write_chunk(file: BinaryIO, kind: bytes, body: bytes | memoryview) -> None:
    file.write(struct.pack(">I4s", len(body), kind))
    file.write(body)
    file.write(struct.pack(">I", zlib.crc32(body, zlib.crc32(kind))))


def _pack(samples: np.ndarray) -> list[memoryview]:
    """The bodies of the chunks that hold H×W×C samples."""
    stream = memoryview(imagecodecs.deflate_encode(_filter_rows(samples), level=1))
    return [stream[start : start + _CHUNK_BYTES] for start in range(0, len(stream), _CHUNK_BYTES)]


def _filter_rows(samples: np.ndarray) -> bytearray:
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


# Animations. Each frame is read as it is shown, and written whole


def read_frames(chunks: Sequence[Chunk]) -> Iterator[tuple[np.ndarray, float]]:
    """Each frame's samples, H×W×C with alpha last, and the seconds for which it is shown."""
    header = bytes(chunks[0][1])
    palette = [chunk for chunk in chunks if chunk[0] in (b"PLTE", b"tRNS")]
    starts = [at for at, (kind, _) in enumerate(chunks) if kind == b"fcTL"]
    canvas = None
    for start, stop in itertools.pairwise([*starts, len(chunks)]):
        _, width, height, left, top, ticks, per_second, disposal, is_over = _CONTROL.unpack(chunks[start][1])
        columns, rows = struct.unpack_from(">II", header)
        if left + width > columns or top + height > rows:
            raise Damaged("a frame reaches past the picture")
        data = [
            (b"IDAT", body[4:] if kind == b"fdAT" else body)
            for kind, body in chunks[start:stop]
            if kind in (b"IDAT", b"fdAT")
        ]
        patch = _decode_frame([(b"IHDR", struct.pack(">II", width, height) + header[8:]), *palette, *data])
        if canvas is None:
            canvas = np.zeros((rows, columns, patch.shape[2]), patch.dtype)
        window, shown = np.s_[top : top + height, left : left + width], canvas.copy()
        shown[window] = _over(patch, shown[window]) if is_over else patch
        yield shown, ticks / (per_second or 100)
        if disposal != _UNDONE:
            canvas[window] = 0 if disposal == _CLEARED else shown[window]


def _frame_chunks(pages: list[Page]) -> Iterator[Chunk]:
    yield b"acTL", struct.pack(">II", len(pages), pages[0].metadata.plays)
    numbers = itertools.count()
    for index, page in enumerate(pages):
        seconds = min(page.metadata.duration or 0, _LARGEST_TERM)
        duration = Fraction(seconds).limit_denominator(int(_LARGEST_TERM / max(seconds, 1)))
        yield b"fcTL", _CONTROL.pack(next(numbers), *page.size, 0, 0, *duration.as_integer_ratio(), 0, 0)
        for body in _pack(page.samples):
            yield (b"IDAT", body) if index == 0 else (b"fdAT", next(numbers).to_bytes(4) + body)


def _decode_frame(chunks: list[Chunk]) -> np.ndarray:
    """With alpha, since a frame may leave the picture bare."""
    file = io.BytesIO()
    file.write(_SIGNATURE)
    for kind, body in [*chunks, (b"IEND", b"")]:
        write_chunk(file, kind, body)
    samples = np.atleast_3d(imagecodecs.png_decode(file.getvalue()))
    if samples.shape[2] in (2, 4):
        return samples
    return np.dstack([samples, np.full(samples.shape[:2], full_scale(samples.dtype), samples.dtype)])


def _over(upper: np.ndarray, lower: np.ndarray) -> np.ndarray:
    opaque = full_scale(upper.dtype)
    above = upper[..., -1:] / opaque
    below = lower[..., -1:] / opaque * (1 - above)
    cover = above + below
    colour = (above * upper[..., :-1] + below * lower[..., :-1]) / np.where(cover > 0, cover, 1)
    return round_to(np.dstack([colour, cover * opaque]), upper.dtype)
