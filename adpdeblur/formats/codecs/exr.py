"""OpenEXR, through the `exr` extra. The colour of the first part is restored, and its other channels are copied."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from adpdeblur.formats.errors import Refusal, check_size, import_extra
from adpdeblur.formats.picture import Metadata, Page, Picture
from adpdeblur.formats.samples import premultiplied, straightened

_LAYOUT = {"channels", "chunkCount", "compression", "dataWindow", "lineOrder", "preview", "tiles", "type"}


@dataclass(frozen=True)
class Source:
    header: dict[str, Any]
    names: list[str]  # of the colour channels
    dtype: np.dtype
    others: dict[str, np.ndarray]  # depth, normals and the like
    origin: np.ndarray  # of the data window


def read(file: BinaryIO, limit: int) -> Picture:
    exr = import_extra("OpenEXR", "exr")
    with _nothing_printed():
        for part in exr.File(file, header_only=True).parts:
            first, last = part.header["dataWindow"]
            check_size(int(last[0]) - int(first[0]) + 1, int(last[1]) - int(first[1]) + 1, limit)
        file.seek(0)
        parts = exr.File(file, separate_channels=True).parts
    planes = {name: channel.pixels for name, channel in parts[0].channels.items()}
    names = list("RGB") if set("RGB") <= set(planes) else [name for name in planes if name != "A"]
    if names != list("RGB") and len(names) != 1:
        raise Refusal("this EXR file has neither R, G and B nor a single channel; export one layer as RGB")
    pixels = np.dstack([planes.pop(name) for name in names])
    header = {key: value for key, value in parts[0].header.items() if key not in _LAYOUT}
    alpha = planes.pop("A", None)
    source = Source(header, names, pixels.dtype, planes, parts[0].header["dataWindow"][0])
    page = Page(pixels, None, Metadata(native=source, native_name="the EXR header and extra channels"))
    warnings = [f"only the first of its {len(parts)} parts was read"] if len(parts) > 1 else []
    if alpha is not None:
        if pixels[alpha == 0].any():
            warnings.append("light in fully transparent pixels could not be kept")
        # Dividing by a small alpha would overflow half floats.
        alpha = alpha.astype(np.float32)
        page = replace(page, pixels=straightened(pixels.astype(np.float32), alpha), alpha=alpha)
    return Picture([page], "exr", warnings)


def write(pages: list[Page], file: BinaryIO) -> list[str]:
    exr, page = import_extra("OpenEXR", "exr"), pages[0]
    (height, width, channels), (left, top) = page.pixels.shape, page.corner
    source = page.metadata.native
    if source is None:
        source = Source({}, list("RGB" if channels == 3 else "Y"), page.pixels.dtype, {}, -np.array(page.corner))
    pixels = page.pixels if page.alpha is None else premultiplied(page.pixels, page.alpha, source.dtype)
    planes = {name: plane[top : top + height, left : left + width] for name, plane in source.others.items()}
    planes |= {name: pixels[..., index] for index, name in enumerate(source.names)}
    if page.alpha is not None:
        planes["A"] = page.alpha.astype(source.dtype)
    first = np.add(source.origin, page.corner).astype(np.int32)
    window = (first, first + np.array([width - 1, height - 1], np.int32))
    header = {"displayWindow": window, **source.header, "dataWindow": window}
    header |= {"compression": exr.ZIP_COMPRESSION, "type": exr.scanlineimage}
    exr.File(header, {name: np.ascontiguousarray(plane) for name, plane in planes.items()}).write(file)
    return []


@contextmanager
def _nothing_printed() -> Iterator[None]:
    """OpenEXR reports damage itself: on Python's stdout, among the JSON lines, and on C's stderr."""
    stderr = os.dup(2)
    try:
        with Path(os.devnull).open("w") as nowhere, redirect_stdout(nowhere):
            os.dup2(nowhere.fileno(), 2)
            yield
    finally:
        os.dup2(stderr, 2)
        os.close(stderr)
