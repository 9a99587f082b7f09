"""OpenEXR, through the `exr` extra. The colour of the first part is restored, and all else is copied."""

import io
import itertools
import struct
from dataclasses import dataclass, field, replace
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from adpdeblur.formats.errors import Refusal, check_pixel_count, check_size, import_extra, nothing_printed
from adpdeblur.formats.picture import Metadata, Page, Picture
from adpdeblur.formats.samples import Levels, premultiply, unpremultiply

_MULTI_PART, _LONG_NAMES = 0x1000, 0x400
_LONGEST_SHORT_NAME = 31

_LAYOUT = {b"channels", b"chunkCount", b"compression", b"dataWindow", b"lineOrder", b"tiles", b"type", b"version"}
_REQUIRED = {b"displayWindow", b"name", b"pixelAspectRatio", b"screenWindowCenter", b"screenWindowWidth"}


# Attributes as bytes. The OpenEXR module fails on some that are legal, so it is shown only those that it needs


class Attribute(NamedTuple):
    name: bytes
    kind: bytes
    value: bytes

    def __bytes__(self) -> bytes:
        return b"%s\0%s\0%s%s" % (self.name, self.kind, struct.pack("<i", len(self.value)), self.value)


def read_headers(data: bytes) -> tuple[list[list[Attribute]], int]:
    """Each part's attributes, and the offset at which they end."""
    headers: list[list[Attribute]] = []
    at, is_multi_part = 8, bool(_flags(data) & _MULTI_PART)
    while not headers or (is_multi_part and data[at]):
        headers.append([])
        while data[at]:
            name_end = data.index(0, at)
            kind_end = data.index(0, name_end + 1)
            (size,) = struct.unpack_from("<I", data, kind_end + 1)
            value = data[kind_end + 5 : kind_end + 5 + size]
            headers[-1].append(Attribute(data[at:name_end], data[name_end + 1 : kind_end], value))
            at = kind_end + 5 + size
        at += 1
    return headers, at + is_multi_part


def _with_headers(data: bytes, headers: list[list[Attribute]]) -> bytes:
    """The file with other attributes. The chunks move, so the table of their offsets is corrected."""
    head, end, offsets = _head(data, headers), read_headers(data)[1], _offsets(data)
    return b"".join(
        [head, (offsets + len(head) - end).astype("<i8").tobytes(), memoryview(data)[end + offsets.nbytes :]]
    )


def _with_further_parts(single: bytes, original: bytes) -> bytes:
    """The one part of `single`, and then all but the first of `original`, byte for byte."""
    (own,), (replaced, *others) = read_headers(single)[0], read_headers(original)[0]
    chunks = [bytes(4) + chunk for chunk in _chunks(single)]  # among several parts, each begins with its part's number
    count = Attribute(b"chunkCount", b"int", struct.pack("<i", len(chunks)))
    first = {one.name: one for one in [*own, count, Attribute(b"type", b"string", b"scanlineimage")]}
    skipped = next(int.from_bytes(one.value, "little") for one in replaced if one.name == b"chunkCount")
    chunks += _chunks(original)[skipped:]
    head = _head(original, [list(first.values()), *others])
    offsets = np.cumsum([len(head) + 8 * len(chunks), *map(len, chunks[:-1])], dtype="<i8")
    return b"".join([head, offsets.tobytes(), *chunks])


def _head(data: bytes, headers: list[list[Attribute]]) -> bytes:
    flags = _flags(data)
    if any(max(len(one.name), len(one.kind)) > _LONGEST_SHORT_NAME for header in headers for one in header):
        flags |= _LONG_NAMES
    head = data[:4] + struct.pack("<I", flags) + b"".join(b"".join(map(bytes, header)) + b"\0" for header in headers)
    return head + b"\0" if flags & _MULTI_PART else head


def _offsets(data: bytes) -> np.ndarray:
    """Their table follows the headers, and ends where the first chunk begins."""
    start = read_headers(data)[1]
    end, first_chunk = start, len(data)
    while end < first_chunk:
        first_chunk = min(first_chunk, struct.unpack_from("<Q", data, end)[0])
        end += 8
    if end != first_chunk:
        raise EOFError
    return np.frombuffer(data[start:end], "<i8")


def _chunks(data: bytes) -> list[bytes]:
    """In the order of the table. Each reaches to the next one in the file."""
    offsets = _offsets(data).tolist()
    ends = dict(itertools.pairwise([*sorted(offsets), len(data)]))
    return [data[start : ends[start]] for start in offsets]


def _in_utf8(attribute: Attribute) -> Attribute:
    """With the names of channels and parts in UTF-8, which older programs did not use."""
    if attribute.kind == b"string":
        return attribute._replace(value=_utf8(attribute.value))
    if attribute.kind != b"chlist":
        return attribute
    rest, channels = attribute.value, b""
    while rest[0]:
        name, rest = rest.split(b"\0", 1)
        channels, rest = channels + _utf8(name) + b"\0" + rest[:16], rest[16:]
    return attribute._replace(value=channels + b"\0")


def _utf8(text: bytes) -> bytes:
    try:
        return text.decode().encode()
    except UnicodeDecodeError:
        return text.decode("latin-1").encode()


def _flags(data: bytes) -> int:
    return int.from_bytes(data[4:8], "little")


# Reading and writing


@dataclass(frozen=True)
class Source:
    names: list[str]  # of the colour channels
    dtype: np.dtype
    alpha_dtype: np.dtype
    origin: np.ndarray  # of the data window
    attributes: list[Attribute] = field(default_factory=list)
    others: dict[str, np.ndarray] = field(default_factory=dict)  # depth, normals and the like
    glow: np.ndarray | None = None  # H×W×C, the light in fully transparent pixels, such as a flame's
    whole_file: bytes = b""  # if it has further parts


def read(file: BinaryIO, limit: int) -> Picture:
    data = file.read()
    parts, attributes = _decode(data, limit)
    warnings = _losses(attributes, len(parts))
    planes = {name: channel.pixels for name, channel in parts[0].channels.items()}
    names = list("RGB") if set("RGB") <= set(planes) else [name for name in planes if name != "A"]
    if names != list("RGB") and len(names) != 1:
        raise Refusal("this EXR file has neither R, G and B nor a single channel; export one layer as RGB")
    pixels = np.dstack([planes.pop(name) for name in names])
    alpha = planes.pop("A", None)
    others = {name: plane for name, plane in planes.items() if plane.shape == pixels.shape[:2]}
    if len(others) < len(planes):
        warnings.append(f"the subsampled channels {', '.join(sorted(planes.keys() - others))} could not be kept")
    kept = [one for one in attributes if one.name not in _LAYOUT and one.kind != b"preview"]
    alpha_dtype = pixels.dtype if alpha is None else alpha.dtype
    source = Source(names, pixels.dtype, alpha_dtype, parts[0].header["dataWindow"][0], kept, others)
    if len(parts) > 1:
        source = replace(source, whole_file=data)
    if alpha is not None and pixels[alpha == 0].any():
        source = replace(source, glow=np.where(alpha[..., None] == 0, pixels, 0))
    names = ["the EXR header", "extra channels and parts"]
    if source.glow is not None:
        names.append("the light in transparent pixels")
    page = Page(pixels, None, Metadata(native=source, native_name=", ".join(names)))
    if alpha is not None:
        # Dividing by a small alpha would overflow half floats.
        alpha = alpha.astype(np.float32)
        page = replace(page, pixels=unpremultiply(pixels.astype(np.float32), alpha), alpha=alpha)
    return Picture([page], "exr", warnings)


def write(pages: list[Page], file: BinaryIO) -> list[str]:
    exr, page = import_extra("OpenEXR", "exr"), pages[0]
    (height, width, channels), (left, top) = page.pixels.shape, page.corner
    source = page.metadata.native
    if source is None:
        source = Source(
            list("RGB" if channels == 3 else "Y"), page.pixels.dtype, page.pixels.dtype, -np.array(page.corner)
        )
    pixels = page.pixels if page.alpha is None else premultiply(page.pixels, page.alpha, source.dtype)
    cut = np.s_[top : top + height, left : left + width]
    if source.glow is not None:
        pixels += source.glow[cut]
    planes = {name: plane[cut] for name, plane in source.others.items()}
    planes |= {name: pixels[..., index] for index, name in enumerate(source.names)}
    if page.alpha is not None:
        planes["A"] = page.alpha.astype(source.alpha_dtype)
    first = np.add(source.origin, page.corner).astype(np.int32)
    window = (first, first + np.array([width - 1, height - 1], np.int32))
    header = {"displayWindow": window, "dataWindow": window}
    header |= {"compression": exr.ZIP_COMPRESSION, "type": exr.scanlineimage}
    encoded = io.BytesIO()
    exr.File(header, {name: np.ascontiguousarray(plane) for name, plane in planes.items()}).write(encoded)
    data = encoded.getvalue()
    attributes = {one.name: one for one in [*read_headers(data)[0][0], *source.attributes]}
    data = _with_headers(data, [sorted(attributes.values())])
    if source.whole_file and page.is_cropped:
        file.write(data)
        return ["its further parts do not fit the crop, and were left out"]
    file.write(_with_further_parts(data, source.whole_file) if source.whole_file else data)
    return []


def with_levels(page: Page, levels: Levels, old: np.dtype) -> Page:
    source = page.metadata.native
    if levels.dtype.kind == "f":
        source = replace(source, dtype=levels.dtype, alpha_dtype=levels.dtype)
    return replace(page, metadata=replace(page.metadata, native=source))


def _decode(data: bytes, limit: int) -> tuple[list[Any], list[Attribute]]:
    """The parts, and the attributes of the first."""
    exr, headers = import_extra("OpenEXR", "exr"), read_headers(data)[0]
    needed = [[_in_utf8(one) for one in header if one.name in _LAYOUT | _REQUIRED] for header in headers]
    data = _with_headers(data, needed)
    with nothing_printed():
        pixels = 0
        for part in exr.File(io.BytesIO(data), header_only=True).parts:
            first, last = part.header["dataWindow"]
            width, height = (int(last[axis]) - int(first[axis]) + 1 for axis in (0, 1))
            check_size(width, height, limit)
            pixels += width * height * max(1, len(part.header["channels"]) // 4)
        check_pixel_count(pixels, limit)  # every channel of every part is decoded
        return exr.File(io.BytesIO(data), separate_channels=True).parts, headers[0]


def _losses(attributes: list[Attribute], part_count: int) -> list[str]:
    losses = [f"only the first of its {part_count} parts is restored"] if part_count > 1 else []
    if any(one.kind == b"preview" or (one.kind == b"tiledesc" and one.value[-1] & 0xF) for one in attributes):
        losses.append("its preview and pyramid levels showed the input, and were left out")
    return losses
