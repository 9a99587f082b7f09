"""NumPy's .npy: pictures, stacks and signals. Nothing is unpickled, and the size is checked from the header."""

import math
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

from adpdeblur.formats.axis import is_monotonic
from adpdeblur.formats.errors import Refusal, check_page_count, check_pixel_count
from adpdeblur.formats.picture import Metadata, Page, Picture
from adpdeblur.formats.scenes import Scene
from adpdeblur.formats.streams import size_of


@dataclass(frozen=True)
class Layout:
    """How the pages go back into an array like the one that was read."""

    leading: tuple[int, ...] = ()  # the axes of a stack
    channel_axis: int | None = None
    signal_axis: int | None = None  # of a signal that was stored in two dimensions


def read(file: BinaryIO, limit: int) -> Picture:
    array = read_array(file, limit)
    if array.dtype == bool:
        array = array.astype(np.float32)
    signal = _as_signal(array)
    if signal:
        return Picture([signal], "npy")
    channel_axis = None
    if array.ndim > 2 and array.shape[-1] <= 4:
        channel_axis = -1
    elif array.ndim > 2 and array.shape[-3] == 3:
        channel_axis = -3
    stack = array[..., None] if channel_axis is None else np.moveaxis(array, channel_axis, -1)
    leading, planes = stack.shape[:-3], stack.reshape(-1, *stack.shape[-3:])
    check_page_count(len(planes))
    scene = Scene.of(np.arange(len(planes)).reshape(-1, *leading[-1:] or [1]), "TZ")
    metadata = Metadata(native=Layout(leading, channel_axis), scenes=(scene,))
    return Picture([Page.from_samples(plane, metadata, has_alpha=plane.shape[2] == 4) for plane in planes], "npy")


def write(pages: list[Page], file: BinaryIO) -> list[str]:
    first = pages[0]
    native = first.metadata.native
    if first.pixels.ndim == 1:
        array = _signal_array(pages, native if isinstance(native, Layout) else Layout())
    else:
        stack = first.samples[None] if len(pages) == 1 else np.stack([page.samples for page in pages])
        if not (isinstance(native, Layout) and math.prod(native.leading) == len(pages)):
            native = Layout((len(pages),) if len(pages) > 1 else (), -1 if stack.shape[-1] > 1 else None)
        stack = stack.reshape(*native.leading, *stack.shape[1:])
        flat = native.channel_axis is None and stack.shape[-1] == 1
        array = stack[..., 0] if flat else np.moveaxis(stack, -1, native.channel_axis or -1)
    np.save(file, array, allow_pickle=False)
    return []


def _as_signal(array: np.ndarray) -> Page | None:
    if array.ndim == 1:
        return Page(array)
    if array.ndim > 2 or max(array.shape) < 8:
        return None
    axis = int(np.argmax(array.shape))
    lines = np.moveaxis(array, axis, -1)
    if len(lines) > 2 or (len(lines) == 2 and not (is_monotonic(lines[0]) and lines[0, 0] != lines[0, -1])):
        return None
    positions = lines[0] if len(lines) == 2 else None
    name = None if positions is None else "the x values"
    metadata = Metadata(native=Layout(signal_axis=axis), native_name=name, positions=positions)
    return Page(np.ascontiguousarray(lines[-1]), metadata=metadata)


def _signal_array(pages: list[Page], layout: Layout) -> np.ndarray:
    """Several signals from a table become its columns."""
    first = pages[0]
    if layout.signal_axis is None:
        return first.pixels if len(pages) == 1 else np.column_stack([page.pixels for page in pages])
    lines = [] if first.positions is None else [first.positions]
    return np.stack([*lines, first.pixels], 1 - layout.signal_axis)


def read_array_header(file: BinaryIO) -> tuple[tuple[int, ...], np.dtype]:
    """The shape and the type, which leaves the file at the first value."""
    major, _ = np.lib.format.read_magic(file)
    read_header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    shape, _, dtype = read_header(file)
    return shape, dtype


def read_array(file: BinaryIO, limit: int) -> np.ndarray:
    """The real numbers in the file, in native byte order. `limit` counts pixels."""
    shape, dtype = read_array_header(file)
    if dtype.kind not in "biuf":
        held = "pickled objects" if dtype.hasobject else f"{dtype.name} values"
        raise Refusal(f"it holds {held}; save a plain array of real numbers")
    count = math.prod(shape)
    if count == 0 or not shape:
        raise Refusal(f"its array has shape {shape}, too little to work on; check how it was saved")
    check_pixel_count(count // (shape[-1] if len(shape) > 2 and shape[-1] <= 4 else 1), limit)
    if file.tell() + count * dtype.itemsize > size_of(file):
        raise EOFError
    file.seek(0)
    array = np.lib.format.read_array(file, allow_pickle=False)
    return array.astype(np.float64 if dtype.itemsize > 8 else dtype.newbyteorder("="), copy=False)
