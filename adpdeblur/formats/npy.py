"""Reading .npy files safely: nothing is unpickled, and the size is checked from the header."""

import math
from pathlib import Path
from typing import BinaryIO

import numpy as np

from adpdeblur.formats.errors import MOST_PIXELS, Refusal, check_pixel_count, reading
from adpdeblur.formats.streams import size_of


def read_npy(path: Path, limit: int = MOST_PIXELS) -> np.ndarray:
    """The real numbers in the file, in native byte order. `limit` counts pixels, and is checked from the header."""
    with reading(path, ".npy file"), path.open("rb") as file:
        return read_array(file, limit)


def read_array(file: BinaryIO, limit: int) -> np.ndarray:
    major, _ = np.lib.format.read_magic(file)
    read_header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    shape, _, dtype = read_header(file)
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
