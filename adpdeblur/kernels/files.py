"""The numbers in a kernel file, before any correction."""

import io
from pathlib import Path

import numpy as np

from adpdeblur.errors import InputError
from adpdeblur.formats.catalogue import HEAD_BYTES, PICTURE_SUFFIXES, format_of_content, suffix_of
from adpdeblur.formats.codecs.npy import read_array
from adpdeblur.formats.errors import Warn, reading
from adpdeblur.formats.files import read_picture
from adpdeblur.formats.header import stated_oversampling
from adpdeblur.formats.picture import Page, Picture
from adpdeblur.formats.samples import full_scale
from adpdeblur.formats.scenes import UNKNOWN_VOXEL, Voxel
from adpdeblur.formats.stack import volumes_of
from adpdeblur.formats.streams import in_memory, is_regular, looks_like_text, read_at, text_of
from adpdeblur.formats.table import parse_table, split
from adpdeblur.kernels.preview import undo_enlargement
from adpdeblur.kernels.resampling import bin_pixels
from adpdeblur.kernels.support import HasDepth

# Both leave room for padding around the largest kernel.
MOST_PIXELS = 4096 * 4096
LARGEST_TEXT_BYTES = 64_000_000
_LARGEST_PIPED_BYTES = 32 * MOST_PIXELS  # four channels of float64


def read_kernel_file(path: Path, dimensions: int, warn: Warn, content: bytes | None = None) -> np.ndarray:
    """The file may be a pipe. Given its `content`, the path is only a name."""
    held = _read(path, dimensions, warn, content)
    if not isinstance(held, Picture):
        return held
    if len(held.pages) > 1:
        raise HasDepth(str(path))
    return _from_picture(held, lambda remark: warn(f"{path}: {remark}"))


def read_volume_file(path: Path, warn: Warn, content: bytes | None = None) -> tuple[np.ndarray, Voxel]:
    """The numbers, with depth first and any channels last, and their voxel."""
    held = _read(path, 2, warn, content)
    if not isinstance(held, Picture):
        return held, UNKNOWN_VOXEL
    volumes = volumes_of(held)
    if len({page.pixels.shape for page in held.pages}) > 1:
        raise InputError(f"{path}: its pages differ in size; save the one stack to use")
    if len({volume.channel for volume in volumes}) < len(volumes):
        raise InputError(f"{path}: it holds several times or positions; save the one stack to use")
    if len({len(volume.pages) for volume in volumes}) > 1:
        raise InputError(f"{path}: its channels differ in depth; save the one stack to use")
    guess = held.scenes[0].guess
    if guess:
        warn(f"{path}: {guess}")
    values = np.stack([volume.of(held) for volume in volumes], -1)
    return _centre(values, held, lambda remark: warn(f"{path}: {remark}")), volumes[0].voxel


def _read(path: Path, dimensions: int, warn: Warn, content: bytes | None) -> np.ndarray | Picture:
    values: np.ndarray | Picture
    remarks: list[str] = []  # passed on outside `reading`, which silences Python's warnings
    with reading(path), path.open("rb") if content is None else io.BytesIO(content) as stream:
        file = stream if is_regular(stream) else in_memory(stream, _LARGEST_PIPED_BYTES)
        head = read_at(file, 0, HEAD_BYTES)
        file.seek(0)
        found = format_of_content(head)
        if found and found.name == "npy":
            values = read_array(file, MOST_PIXELS)
        elif head and not found and looks_like_text(head) and suffix_of(path).lower() not in PICTURE_SUFFIXES:
            values = _from_text(text_of(file, LARGEST_TEXT_BYTES), dimensions, remarks.append)
        else:
            content = file.getvalue() if isinstance(file, io.BytesIO) else None
            values = read_picture(path, content, limit=MOST_PIXELS)
    for remark in remarks:
        warn(f"{path}: {remark}")
    return values


def _from_text(text: str, dimensions: int, warn: Warn) -> np.ndarray:
    table = parse_table(text, is_signal=dimensions == 1)
    names = split(table.heading[-1], table.delimiter) if table.heading else []
    has_row_names = len(names) > 1 and not names[0] and all(names[1:])  # as pandas and R write them
    values = table.numbers(first_column=int(has_row_names))
    if len(values) > 2 and values.shape[1] > 2 and (values[0] == np.arange(values.shape[1])).all():
        warn("the first row counts 0, 1, 2, … and was taken for column names")
        return values[1:]
    return values


def _from_picture(picture: Picture, warn: Warn) -> np.ndarray:
    page = picture.pages[0]
    if page.alpha is not None and page.alpha.min() < page.alpha.max():
        return _from_transparent(page, page.alpha)
    small = undo_enlargement(page.pixels)
    if small is not None:
        warn("this is a kernel's 8-bit preview; its .npy file is exact")
        return small
    return _centre(page.pixels, picture, warn)


def _centre(values: np.ndarray, picture: Picture, warn: Warn) -> np.ndarray:
    """…×H×W×C on the input's pixels, with the origin at size // 2."""
    factor = stated_oversampling(picture)
    if factor:
        warn(f"its header says that it is oversampled {factor:g} times, so it was binned to the detector's pixels")
        return bin_pixels(values, factor)
    # The origin is row size // 2 as stored, which is one row off once an even number of rows is turned over.
    is_turned = picture.is_fits and picture.pages[0].metadata.native.is_bottom_up
    rows = int(is_turned and values.shape[-3] % 2 == 0)
    return np.pad(values, [*[(0, 0)] * (values.ndim - 3), (rows, 0), (0, 0), (0, 0)])


def _from_transparent(page: Page, alpha: np.ndarray) -> np.ndarray:
    """A stroke drawn on a transparent layer, in whatever colour; or else the picture as it shows on black."""
    visible = page.pixels[alpha > 0]
    cover = alpha / full_scale(alpha.dtype)
    is_one_colour = np.ptp(visible.astype(float), axis=0).max() <= 0.02 * full_scale(visible.dtype)
    return cover if is_one_colour else page.pixels * cover[..., None]
