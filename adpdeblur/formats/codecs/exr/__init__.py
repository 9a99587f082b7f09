"""OpenEXR, through the `exr` extra. The colour of the first part is restored, and all else is copied."""

import io
from dataclasses import dataclass, field, replace
from typing import Any, BinaryIO

import numpy as np

from adpdeblur.formats.codecs.exr.header import Attribute, in_utf8, read_headers, with_further_parts, with_headers
from adpdeblur.formats.errors import Refusal, check_pixel_count, check_size, import_extra, nothing_printed
from adpdeblur.formats.picture import Metadata, Page, Picture
from adpdeblur.formats.samples import Levels, premultiplied, straightened

_LAYOUT = {b"channels", b"chunkCount", b"compression", b"dataWindow", b"lineOrder", b"tiles", b"type", b"version"}
_REQUIRED = {b"displayWindow", b"name", b"pixelAspectRatio", b"screenWindowCenter", b"screenWindowWidth"}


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
    parts, attributes = _decoded(data, limit)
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
        page = replace(page, pixels=straightened(pixels.astype(np.float32), alpha), alpha=alpha)
    return Picture([page], "exr", warnings)


def write(pages: list[Page], file: BinaryIO) -> list[str]:
    exr, page = import_extra("OpenEXR", "exr"), pages[0]
    (height, width, channels), (left, top) = page.pixels.shape, page.corner
    source = page.metadata.native
    if source is None:
        source = Source(
            list("RGB" if channels == 3 else "Y"), page.pixels.dtype, page.pixels.dtype, -np.array(page.corner)
        )
    pixels = page.pixels if page.alpha is None else premultiplied(page.pixels, page.alpha, source.dtype)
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
    data = with_headers(data, [sorted(attributes.values())])
    if source.whole_file and page.is_cropped:
        file.write(data)
        return ["its further parts do not fit the crop, and were left out"]
    file.write(with_further_parts(data, source.whole_file) if source.whole_file else data)
    return []


def with_levels(page: Page, levels: Levels, old: np.dtype) -> Page:
    source = page.metadata.native
    if levels.dtype.kind == "f":
        source = replace(source, dtype=levels.dtype, alpha_dtype=levels.dtype)
    return replace(page, metadata=replace(page.metadata, native=source))


def _decoded(data: bytes, limit: int) -> tuple[list[Any], list[Attribute]]:
    """The parts, and the attributes of the first."""
    exr, headers = import_extra("OpenEXR", "exr"), read_headers(data)[0]
    needed = [[in_utf8(one) for one in header if one.name in _LAYOUT | _REQUIRED] for header in headers]
    data = with_headers(data, needed)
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
