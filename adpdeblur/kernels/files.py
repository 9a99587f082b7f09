"""The numbers in a kernel file, before any correction."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from adpdeblur.formats.npy import read_npy


def read_kernel_file(path: Path, dimensions: int, warn: Callable[[str], None]) -> np.ndarray:
    return read_npy(path, 4096 * 4096)
