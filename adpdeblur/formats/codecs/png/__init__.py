"""PNG. libpng decodes the pixels; the chunks are handled here, since no binding gives both 16-bit colour and them."""

import struct
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import BinaryIO

import imagecodecs
import numpy as np

from adpdeblur.formats.animation import as_animation
from adpdeblur.formats.codecs.png.animation import frame_chunks, read_frames
from adpdeblur.formats.codecs.png.chunks import SIGNATURE, Chunk, packed, read_chunks, write_chunk
from adpdeblur.formats.errors import Warn, check_size
from adpdeblur.formats.metadata.colour import SRGB_CHROMATICITIES, ColourTag
from adpdeblur.formats.metadata.exif import without_prefix
from adpdeblur.formats.metadata.orientation import upright
from adpdeblur.formats.metadata.photoshop import with_iptc
from adpdeblur.formats.picture import Metadata, Page, Picture
from adpdeblur.formats.samples import Levels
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
    if is_widened := colour_type == _PALETTE or depth < 8:
        source = "palette" if colour_type == _PALETTE else f"{depth}-bit depth"
        warnings.append(f"the {source} cannot hold a restored picture, so it was widened")
    kept = [(kind, bytes(body)) for kind, body in chunks if _stays_true(kind, is_widened)]
    lost = [kind for kind, _ in chunks if not _stays_true(kind, is_widened) and kind not in _PIXEL_CHUNKS]
    if lost:
        warnings.append(f"{_named(lost)} described the old pixels, and could not be kept")
    rest = data[len(SIGNATURE) + sum(len(body) + 12 for _, body in chunks) + 12 :]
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
    file.write(SIGNATURE)
    for kind, body in [(b"IHDR", header), *_metadata_chunks(page.metadata), *source.chunks]:
        write_chunk(file, kind, body)
    for kind, body in frame_chunks(pages) if len(pages) > 1 else ((b"IDAT", part) for part in packed(page.samples)):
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


def _named(kinds: Iterable[bytes]) -> str:
    return f"PNG's chunks ({', '.join(kind.decode('ascii', 'replace') for kind in dict.fromkeys(kinds))})"


def _metadata(chunks: list[tuple[bytes, bytes]], rest: bytes, warn: Warn) -> Metadata:
    metadata, others = Metadata(), []
    for kind, body in chunks:
        name, profile = _profile_in_text(kind, body)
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
        elif name in (b"exif", b"APP1") and profile.startswith((b"II", b"MM", b"Exif")):
            metadata = replace(metadata, exif=metadata.exif or without_prefix(profile))
        elif name == b"xmp" and profile:
            metadata = replace(metadata, xmp=metadata.xmp or profile)
        elif name in (b"iptc", b"8bim") and profile.startswith((b"8BIM", b"\x1c")):  # resources, or a bare record
            metadata = replace(metadata, photoshop=_joined(metadata.photoshop or b"", profile))
        else:
            others.append((kind, body))
    if not metadata.icc and any(kind == b"iCCP" for kind, _ in chunks):
        warn("the ICC profile is damaged and could not be kept")
    kinds = [kind for kind, _ in others if kind not in _COLOUR_CHUNKS]
    names = [_named(kinds) if kinds else "", _REST if rest else ""]
    return replace(
        metadata,
        colour=_colour_tag(dict(others), has_profile=bool(metadata.icc)),
        native=Source(tuple(others), rest),
        native_name=", ".join(filter(None, names)) or None,
    )


def _joined(resources: bytes, profile: bytes) -> bytes:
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
    lines = ((_inflated(text[1:]) or b"") if kind == b"zTXt" else text).split(b"\n", 3)
    try:
        return name, bytes.fromhex(lines[-1].decode())
    except ValueError:
        return b"", b""


def _inflated(stream: bytes) -> bytes | None:
    try:
        return zlib.decompressobj().decompress(stream, _LARGEST_CHUNK)
    except zlib.error:
        return None  # viewers show such a picture too
